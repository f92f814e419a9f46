import pytest

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import read_csv_text, read_text

TEXT = "name: café ₹ 😀\nsize: 3\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_encoding_and_line_end_reads_alike(tmp_path, encoding, mark, line_end):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", line_end)).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a: 1\r\nb: café\r\n".encode("cp1252"), "f, line 2: byte 0xE9 .* Save the file as UTF-8"),
        (b"first: 1\nsecond: \0\n", "f, line 2: a NUL"),
        ("a: 1".encode("utf-16")[:-1], "not valid UTF-16-LE"),
        (b"x" * 101, "over the limit of 100 bytes"),
    ],
)
def test_a_file_that_is_not_unicode_text_is_refused_with_the_cause(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InvalidInput, match=message):
        read_text(tmp_path / "f", max_bytes=100)


@pytest.mark.parametrize("name", ["missing", "."])
def test_a_path_that_cannot_be_read_is_named(tmp_path, name):
    with pytest.raises(InvalidInput, match=f"{tmp_path.name}.* cannot be read"):
        read_text(tmp_path / name)


@pytest.mark.parametrize("data", ["a,Сбербанк".encode("cp1251"), "é,".encode() + "é,".encode("cp1252")])
def test_a_csv_in_another_code_page_or_in_two_is_refused(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InvalidInput, match="Save the file as UTF-8"):
        read_csv_text(tmp_path / "f")
