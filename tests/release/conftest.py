import pytest
from release.surface import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder in which a release was recorded."""
    return request.param
