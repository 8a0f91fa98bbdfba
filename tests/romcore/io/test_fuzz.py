"""Whatever a dictionary holds, the parser reads it or refuses it by name."""

import random
from contextlib import suppress

import pytest

from romcore.errors import FormatError
from romcore.io.foam.parser import read_dictionary

SEED = """
a 1; b (1 2 (3 4)); c { d $a; e [m/s] 2; "f.*" on; g $..a; }
h #calc "2 * $a"; i #eval{ sin($c.d) }; j uniform (1 0 0) [cm/s];
#ifeq $a 1
k nonuniform List<scalar> 3(1 2 3);
#else
k 2{0};
#endif
#include "other"
#remove b
l { $c; #overwrite d ${${m}}; } /* a */ // b
n #{ code #};
"""
PIECES = [*'(){}[];$#"/*\\.!:<>-\n\0é', "#if", "#else", "#endif", "#calc", "1e999", "$l", "**"]


def test_mangled_dictionaries_never_give_a_traceback(tmp_path):
    (tmp_path / "other").write_text("m a;")
    (tmp_path / "file").write_text(SEED)
    assert read_dictionary(tmp_path / "file").section("l").number("d") == 1
    draw, read = random.Random(0), 0
    for _ in range(3000):
        text = SEED
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice(["", *PIECES]) + text[at + draw.choice([0, 0, 1, 5]) :]
        (tmp_path / "file").write_text(text)
        with suppress(FormatError):
            read += bool(read_dictionary(tmp_path / "file").entries)
    assert 100 < read < 2900


DOUBLING = "a0 (1 1);" + "".join(f"a{n + 1} ($a{n} $a{n});" for n in range(60))
HOSTILE = {
    "nested lists": "a " + "(" * 10**5,
    "nested sections": "a {" * 10**5,
    "nested arithmetic": 'a #calc "' + "(" * 10**4 + "1" + ")" * 10**4 + '";',
    "a huge power": 'a #calc "pow(9, pow(9, 99))";',
    "doubling macros": DOUBLING,
    "a huge count": "a 99999999999{0};",
    "itself": '#include "file"',
}


@pytest.mark.parametrize("name", HOSTILE)
def test_input_past_the_limits_is_refused(tmp_path, name):
    (tmp_path / "file").write_text(HOSTILE[name])
    with pytest.raises(FormatError):
        read_dictionary(tmp_path / "file").number("a")
