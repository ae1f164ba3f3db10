"""The cluster that pfcore starts on this machine."""

import asyncio
import os
import resource
import ssl
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
from distributed import Security
from distributed.comm import connect

from pfcore.cluster.session import SharedConnection
from pfcore.cluster.settings import ClusterSettings


@pytest.fixture(scope="module")
def shared():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (512, limits[1]))
    with (
        pytest.MonkeyPatch.context() as patch,
        SharedConnection(ClusterSettings(), 2, holds_gil=True) as shared,
    ):
        patch.setenv("OPENBLAS_NUM_THREADS", "16")
        shared.prepare()
        shared.get().client.wait_for_workers(2, timeout=120)
        workers = shared.get().client.run(os.getpid).values()
        yield shared
    assert not any(map(psutil.pid_exists, workers))


def test_python_code_gets_a_process_and_one_blas_thread_for_each_core(shared):
    client = shared.get().client
    assert client is shared.get().client
    assert len(set(client.run(os.getpid).values())) == 2
    assert list(client.nthreads().values()) == [1, 1]
    assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"1"}


def test_the_driver_may_open_as_many_files_as_the_system_allows(shared):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    assert soft > 512
    assert soft >= min(hard, 10240)


def test_only_a_holder_of_the_run_s_keys_is_let_in(shared):
    async def greet(address, security):
        arguments = security.get_connection_args("client")
        arguments["ssl_context"].verify_mode = ssl.CERT_NONE  # so that any refusal is the server's
        await (await connect(address, timeout=5, **arguments)).close()

    client = shared.get().client
    assert all(address.startswith("tls://127.0.0.1:") for address in client.nthreads())
    asyncio.run(greet(client.scheduler.address, client.security))
    with pytest.raises(OSError):
        asyncio.run(greet(client.scheduler.address, Security.temporary()))


def test_the_dashboard_loads_when_it_is_opened(shared):
    pytest.importorskip("bokeh")
    link = shared.get().client.dashboard_link
    assert link.startswith("http://127.0.0.1:")
    with build_opener(ProxyHandler({})).open(link, timeout=120) as page:
        assert b"Bokeh" in page.read()
