import pytest

from romcore.errors import RomserveError
from romcore.io.inputs.sweeps import SweepPlan
from romcore.io.inputs.tables import csv_lines, read_schedule, read_table


@pytest.mark.parametrize(
    "text",
    [
        "time,mach\n0,2.5\n1.5,3\n",
        "time;mach\n0;2,5\n1,5;3\n",
        "time\tmach\n0\t2.5\n\n1.5\t3\n",
        'sep=,\n"time","mach"\n"0","2,5"\n"1,5",3\n',
        "My manoeuvre,\n,\n time , mach ,\n0, 2.5,\n1.5, 3e0,\n,,\n",
        "time,mach,note\n0,2.5,cruise\n1.5,3,\n",
        "# knots\n0 2.5\n1.5   3\n",
        "mach,Time (s)\n2.5,0\n3,1.5",
        "mach,time_s\n2.5,0\n3,1.5",
        "time [ms],mach [-]\n0,2.5\n1500,3",
        "TIME [MS],MACH\n0,2.5\n1500,3",
        "time,mach\nms,-\n0,2.5\n1500,3",
        "# mach t_ms\n2.5 0\n3 1500",
        ",time,mach\n0,0,2.5\n1,1.5,3",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_schedule_as_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "s.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_schedule(tmp_path / "s.csv").model_dump() == {"times": (0, 1.5), "values": (2.5, 3)}


def test_one_column_with_decimal_commas():
    assert read_table("mach\n2,5\n3\n", "t", 9).rows == [[2.5], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,x\n", "line 3, column 'b': expected a number, found 'x'"),
        ("a,b\n#DIV/0!,2\n3,4\n", "line 2, column 'a': expected a number, found '#DIV/0!'"),
        ("a,b\n1,x\n3,4\n", "line 2, column 'b': expected a number, found 'x'"),
        ("a,b\n1,2\n3\n", "line 3, column 'b': expected a number, found ''"),
        ("a;b\n1,234;2\n", "decimal comma or a thousands separator"),
        ("a\n" + "1\n" * 10, "more than 9 rows"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(text, message):
    with pytest.raises(RomserveError, match=message):
        read_table(text, "t", 9)


def test_text_cannot_become_a_formula():
    assert list(csv_lines([["=1+1", -2.0, "a,b"]])) == ['\'=1+1,-2.0,"a,b"\r\n']


def test_a_parameters_unit_is_warned_of_and_an_unknown_one_of_time_refused(tmp_path):
    (tmp_path / "s.csv").write_text("time [min],speed [mph]\n0,1\n2,3\n")
    with pytest.warns(UserWarning, match="speed in mph, which is not applied"):
        assert read_schedule(tmp_path / "s.csv").times == (0, 120)
    (tmp_path / "s.csv").write_text("time [rev],speed\n0,1\n2,3\n")
    with pytest.raises(RomserveError, match="its times in rev"):
        read_schedule(tmp_path / "s.csv")
    [warning] = SweepPlan(csv="speed [mph],nu [m2/s]\n1,2\n").warnings(["speed", "nu"])
    assert "speed in mph" in warning
