import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Fail a benchmark that has missed a goal, but only once it has recorded all its figures."""
    outcome = yield
    recorded = getattr(item.funcargs.get("benchmark"), "extra_info", {}).get("figures", ())
    missed = [f"{e['name']}: {e['value']:.3g}, not {e['goal']}" for e in recorded if not e["met"]]
    if missed:
        pytest.fail("; ".join(missed), pytrace=False)
    return outcome
