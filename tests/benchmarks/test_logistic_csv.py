"""A table saved by a spreadsheet reads right, or is refused by its cause."""

import numpy as np
import pytest

from benchmarks.common.errors import InputError
from benchmarks.targets.logistic_csv import read_logistic_csv

PLAIN = "x1,x2,y\n0.25,-1.5,0\n1200,0.125,1\n3,4,1\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
SAME_TABLE = {
    "plain": PLAIN.encode(),
    "byte-order mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": EUROPEAN.encode(),
    "title in a code page": ("Données;;\n\n" + EUROPEAN + ";;\n").encode("cp1252"),
    "quoted and reordered": b'"Y","X2","X1"\n"0","-1.5","0.25"\n"1","0.125","1.2E+03"\n"1","4","3"\n',
    "Unicode minus and trailing delimiters": PLAIN.replace("-", "\N{MINUS SIGN}").replace("\n", ",\n").encode(),
}
REFUSED = {
    "workbook": b"PK\x03\x04",
    "without a byte-order mark": PLAIN.encode("utf-16-le"),
    "no header": b"1,2,0\n3,4,1\n",
    "no rows": b"x1,y\n",
    "line 2 has '1' in column 1, which has no name": b",x1,y\n1,5,0\n2,6,1\n",
    "column 'id' is neither": b"id,x1,y\n1,5,0\n2,6,1\n",
    "once each": b"x1,x3,y\n1,5,0\n2,6,1\n",
    "line 3, column x2 has 'NA'": PLAIN.replace("0.125", "NA").encode(),
    "one decimal mark": PLAIN.replace("1200", '"1,200"').encode(),
    "decimal or a thousands separator": b"x1;y\n1.200;0\n3;1\n",
    "line 3 has the label 2": b"x1,y\n5,1\n6,2\n",
    "x1 is constant": b"x1,y\n1,0\n1,1\n",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_numbers(tmp_path, form):
    path = tmp_path / "table.csv"
    path.write_bytes(SAME_TABLE[form])
    covariates, labels = read_logistic_csv(path)
    np.testing.assert_array_equal(covariates, [[0.25, -1.5], [1200, 0.125], [3, 4]])
    np.testing.assert_array_equal(labels, [0, 1, 1])


@pytest.mark.parametrize("cause", REFUSED)
def test_refusal_names_the_file_and_the_cause(tmp_path, cause):
    path = tmp_path / "table.csv"
    path.write_bytes(REFUSED[cause])
    with pytest.raises(InputError, match=f"table.csv: .*{cause}"):
        read_logistic_csv(path)
