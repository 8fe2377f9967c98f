import json
import os

T=dict(nu=1e9,pen=1.0,slope=2.0,slopesd=2.0,cells=[8,8,12],it=14,floor=1.1,leash=1e-3,nb=40,q=0.4,cm=1.0,fm=1.5,nw=24,top=1200,joint=1500,diag=1.5,cub=0.0,lin=1,sub=0,an=12.0)
T.update(json.loads(os.environ.get("TUNE","{}")))
