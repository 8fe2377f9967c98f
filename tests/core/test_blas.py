import os
import subprocess
import sys

SCRIPT = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from geo_csrbf.core.linalg.blas import single_threaded

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

before = threads()
one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
first, second = single_threaded(), single_threaded()
one.submit(first.__enter__).result()
other.submit(second.__enter__).result()
one.submit(first.__exit__, None, None, None).result()
assert other.submit(threads).result() == {1}
other.submit(second.__exit__, None, None, None).result()
assert threads() == before
with single_threaded():
    assert threads() == {1}
assert threads() == before
"""


def test_the_users_setting_comes_back_whichever_thread_leaves_last():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
