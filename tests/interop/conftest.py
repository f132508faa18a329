"""Tables on each store, Spark, and a clean environment for the cloud clients."""

import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

import stores
from engines import Engine, Ours, Theirs
from product import Exit, Table
from spark import Spark


def pytest_configure() -> None:
    if "ALLUVIUM" not in os.environ:
        raise pytest.UsageError("ALLUVIUM must name the binary; tests/interop/run sets it")
    # No client may find a real account, or go looking for one.
    for name in list(os.environ):
        if name.startswith(("AWS_", "AZURE_", "AZURITE_", "GOOGLE_")):
            del os.environ[name]
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_PROXY=stores.HOST, no_proxy=stores.HOST)
    os.environ.update(AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull)


@pytest.fixture
def table(tmp_path: Path) -> Table:
    """A local table that does not exist yet."""
    return Table(str(tmp_path / "table"))


@pytest.fixture(scope="session")
def moto_port(tmp_path_factory: pytest.TempPathFactory) -> Iterator[int]:
    with stores.moto(tmp_path_factory.mktemp("moto")) as port:
        yield port


@pytest.fixture(scope="session")
def azure_options(tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[str, str]]:
    with stores.azurite(tmp_path_factory.mktemp("azurite")) as options:
        yield options


@pytest.fixture
def proxy(moto_port: int) -> Iterator[stores.Proxy]:
    with stores.proxy_before(moto_port) as running:
        yield running


@pytest.fixture
def s3(proxy: stores.Proxy) -> Table:
    # delta-rs bypasses the proxy, whose threads cannot run while delta-rs holds Python's lock.
    location = f"s3://{stores.BUCKET}/tables/{uuid.uuid4()}"
    return Table(location, stores.s3_options(proxy.server_port), stores.s3_options(proxy.upstream))


@pytest.fixture
def az_key(azure_options: dict[str, str]) -> Table:
    credential = {"azure_storage_account_key": stores.ACCOUNT_KEY}
    return Table(f"az://{stores.BUCKET}/tables/{uuid.uuid4()}", azure_options | credential, stores.EMULATOR_MODE)


@pytest.fixture
def abfss_sas(azure_options: dict[str, str]) -> Table:
    # The URL only names the account: requests go to the endpoint in the options.
    location = f"abfss://{stores.BUCKET}@{stores.ACCOUNT}.dfs.core.windows.net/tables/{uuid.uuid4()}"
    credential = {"azure_storage_sas_key": stores.shared_access_signature()}
    return Table(location, azure_options | credential, stores.EMULATOR_MODE)


@pytest.fixture(params=["table", "s3", "az_key", "abfss_sas"], ids=["local", "s3", "az_key", "abfss_sas"])
def anywhere(request: pytest.FixtureRequest) -> Table:
    """A table that does not exist yet, on each store in turn."""
    chosen: Table = request.getfixturevalue(request.param)
    return chosen


@pytest.fixture(scope="module")
def module_table(tmp_path_factory: pytest.TempPathFactory) -> Callable[[], Table]:
    """Makes local tables for fixtures that several tests share."""
    return lambda: Table(str(tmp_path_factory.mktemp("shared") / "table"))


@pytest.fixture(scope="session")
def queries() -> None:
    """Skips a test if the binary was built without DataFusion."""
    if Table("unused").attempt("sql", "SELECT 1").returncode == Exit.UNSUPPORTED:
        pytest.skip("the binary has no `datafusion` feature")


@pytest.fixture(scope="session")
def spark(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Spark]:
    running = Spark(Path(os.environ["ALLUVIUM_SPARK"]), tmp_path_factory.mktemp("spark"))
    yield running
    running.session.stop()


@pytest.fixture
def ours() -> Engine:
    return Ours()


@pytest.fixture
def theirs(spark: Spark) -> Engine:
    return Theirs(spark)


@pytest.fixture(params=["ours first", "Spark first"])
def pair(request: pytest.FixtureRequest, ours: Engine, theirs: Engine) -> tuple[Engine, Engine]:
    """Both engines, in each order in turn."""
    return (ours, theirs) if request.param == "ours first" else (theirs, ours)
