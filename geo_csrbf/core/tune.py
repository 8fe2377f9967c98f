import json
import os

T=dict(nu=1e9,pen=1.0,slope=2.0,slopesd=2.0,cells=[6,8,12],it=14,floor=1.1,leash=1.,nb=40,q=0.4,cm=1.0,fm=1.0,bc=3,nw=24,top=300,pv=[1,0,1,0],joint=1500,diag=1.5,cub=0.0,lin=1,sub=0,an=12.0)
T.update(json.loads(os.environ.get("TUNE","{}")))
