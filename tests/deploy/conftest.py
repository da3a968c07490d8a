import pytest

from scripts.check_deploy import MissingToolError


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    """`make check-deploy` fails without its tools. The tests only skip."""
    if call.excinfo and call.excinfo.errisinstance(MissingToolError):
        reason = pytest.skip.Exception(str(call.excinfo.value))
        call.excinfo = pytest.ExceptionInfo.from_exc_info((type(reason), reason, call.excinfo.tb))
    return (yield)
