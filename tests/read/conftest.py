import io
import warnings

import pytest

import rpurn_jax as rp


@pytest.fixture(scope="session")
def read():
    """Read text or bytes as a file, and check that the warnings are exactly the notes."""

    def read(source, *columns, **options):
        source = source.encode() if isinstance(source, str) else source
        source = io.BytesIO(source) if isinstance(source, bytes) else source
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = rp.read(source, *columns, **options)
        assert tuple(str(warning.message) for warning in caught) == data.notes
        return data

    return read


@pytest.fixture(scope="session")
def spell():
    """Return each cluster's labels, joined by spaces."""

    def spell(data):
        paths = (" ".join(data.categories[code] for code in codes) for codes in data.to_arrays())
        return dict(zip(data.clusters, paths, strict=True))

    return spell
