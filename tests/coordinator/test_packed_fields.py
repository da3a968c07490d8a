import numpy as np
import pytest

from nearcopy.fleet.protocol import packed_fields
from nearcopy.v1.query_pb2 import LookupResponse


@pytest.mark.parametrize("length", [0, 1, 127, 128, 20_000])
@pytest.mark.parametrize("most", [127, 128, 65_535])
def test_a_field_gets_the_values_after_those_that_it_has(length, most):
    values, response = (most - np.arange(length)) % (most + 1), LookupResponse(counts=[5], indexes=[300])
    packed_fields.extend(response, "indexes", values)
    assert response == LookupResponse(counts=[5], indexes=[300, *values.tolist()])
