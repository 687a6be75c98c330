import pytest


@pytest.fixture(params=["cayley", "givens", "polar"])
def method(request):
    return request.param
