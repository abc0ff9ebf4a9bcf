import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jaxsumrate.files.interpret.powers import read_powers
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick


@pytest.fixture
def read(tmp_path):
    """Reads powers for three users, A, B and C, whose limits are in mW."""
    (tmp_path / "net.csv").write_text(",A,B,C\nA,9,1,1\nB,1,9,1\nC,1,1,9\n")
    network = read_network(tmp_path / "net.csv", noise="1mW", p_max="100mW")

    def read(text):
        (tmp_path / "powers.txt").write_text(text)
        return read_powers(tmp_path / "powers.txt", network).values

    return read


@pytest.mark.parametrize(
    "text",
    [
        "user,power (mW)\nA,10\nB,0\nC,100\n",
        "A;B;C\n10;0;100\n",
        "10\n0\n100\n",
        "user,power\nC,100\nA,10\nB,0\n",
        "power,user\n100,C\n10,A\n0,B\n",
        ",power,user\n0,100,C\n1,10,A\n2,0,B\n",
        "user,site,power\nC,x,100\nA,y,10\nB,z,0\n",
        "C,A,B\nx,y,z\n100,10,0\n",
        "C,A,B\n100,10,0\n",
        '{"powers": [100, 10, 0], "labels": ["C", "A", "B"]}',
        "drop,user,power\n0,C,100\n0,A,10\n0,B,0\n",
        '{"powers": ["10dBm", "0W", "0.1W"], "labels": ["A", "B", "C"]}',
        '{"p": [0.01, 0, 0.1], "power_unit": "W"}',
    ],
)
def test_ways_to_write_one_vector(read, text):
    assert_array_equal(read(text), [[10, 0, 100]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,power\nC,100\nA,10\nD,0\n", "agree only in part"),
        ("power,user\n100,C\n10,A\n0,D\n", "agree only in part"),
        ('{"powers": [100, 10, 0], "labels": ["C", "A", "D"]}', "agree only in part"),
        ("True,0.5,False\n", "mixes True or False"),
        ('{"powers": [true, 0.5, false]}', "mixes True or False"),
        ("user,power (dBm)\nA,20\nB,20\nC,20\n", "names a unit"),
        ("power_W\n0.1\n0.1\n0.1\n", "names a unit"),
        ("20 dBm\n10 dBm\n0 dBm\n", "names a unit"),
        ("20dBm,10dBm,0dBm\n", "names a unit"),
        ('{"p_dbm": [20, 20, 20]}', "names a unit"),
    ],
)
def test_other_users_or_another_unit_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text", ["True,True,False", ",0\n0,TRUE\n1,TRUE\n2,FALSE", '{"powers": [true, true, false]}']
)
def test_true_is_full_power(read, text):
    assert_array_equal(read(text), [[100, 100, 0]])


def test_a_cell_array_has_a_cell_for_each_drop(tmp_path):
    powers, cells = np.arange(9.0).reshape(3, 3), np.empty(3, object)
    cells[:] = list(powers)
    scipy.io.savemat(tmp_path / "set.mat", {"gains": np.ones((3, 3, 3)), "powers": cells})
    network = read_network(tmp_path / "set.mat", noise=1, p_max=9, batch_axis=-1)
    assert_array_equal(read_powers(tmp_path / "set.mat", network).values, powers)
