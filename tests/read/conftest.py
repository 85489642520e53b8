import io
import warnings

import pytest

import rpurn_jax as rp
from rpurn_jax._read import counts
from rpurn_jax._read.options import Options


def heard(reader, source, *arguments, **options):
    """Read text or bytes as a file, and return the result and its warnings about the input."""
    source = source.encode() if isinstance(source, str) else source
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    with warnings.catch_warnings(record=True) as caught:
        # Any other kind of warning stays an error.
        warnings.simplefilter("always", rp.InputWarning)
        result = reader(source, *arguments, **options)
    return result, tuple(str(warning.message) for warning in caught)


@pytest.fixture(scope="session")
def read():
    """`rp.read`, with a check that the warnings are exactly the notes."""

    def read(source, *columns, **options):
        data, warned = heard(rp.read, source, *columns, **options)
        assert warned == data.notes
        return data

    return read


@pytest.fixture(scope="session")
def read_counts():
    """The reader of tables of counts, which leaves its notes for the caller to show."""

    def read_counts(source, **options):
        table, warned = heard(counts.read_counts, source, Options(**options))
        assert not warned
        return table

    return read_counts


@pytest.fixture(scope="session")
def spell():
    """Return each cluster's labels, joined by spaces."""

    def spell(data):
        paths = (" ".join(data.categories[code] for code in codes) for codes in data.to_arrays())
        return dict(zip(data.clusters, paths, strict=True))

    return spell
