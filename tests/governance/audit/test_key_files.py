import pytest

from genie_mesh.governance.audit.key_files import _new_key, _parse_signer


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_signing_key_that_windows_saved_is_the_same_key(encoding):
    key = _new_key()
    saved = key.decode().replace("\n", "\r\n").encode(encoding)
    assert _parse_signer(saved, "saved").key == _parse_signer(key, "clean").key
