"""Lists of hosts and of trusted keys, as people save them."""

import pytest

from ncbroadcast.errors import TransferError, UsageError
from ncbroadcast.fleet.hosts import fold_hosts, parse_hosts
from ncbroadcast.keys.ssh import read_signing_key, read_trusted_keys
from ncbroadcast.storage.sink.rollback_guard import RollbackGuard
from tests.support.keys import ssh_keygen

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_of_hosts(tmp_path, encoding, end):
    lines = [
        "# the caf\xe9",
        "",
        "pc1, pc2;pc3,",
        '"pc4"\t# broken',
        "\xa0n[08-10, 3] PC1",
        "root@10.0.0.1",
        "fe80::1",
    ]
    (tmp_path / "hosts").write_bytes(
        end.join(lines).encode(encoding).replace(b"\xa0n", b"n", encoding == "cp1252")
    )
    hosts = ["pc1", "pc2", "pc3", "pc4", "n3", "n08", "n09", "n10", "root@10.0.0.1", "fe80::1"]
    assert parse_hosts(f"@{tmp_path / 'hosts'}", "--expect") == hosts


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("node[01-", "line 2: 'node\\[01-' is not a range"),
        ("node[9-1]", "line 2: .* is not a range"),
        ("n[1-9999999999]", "line 2: .* is over 4,096"),
        ("a[1-99]b[1-99]", "line 2: .* is over 4,096"),
        ("-oProxyCommand=x", "line 2: .* is not a host name"),
        ("pc1$(reboot)", "line 2: .* is not a host name"),
        ("[webservers]", "line 2: .* is not a range"),
        ("x" * 65, "line 2: .* is over 64 bytes"),
        ("", "names no host"),
        ("\0\1\2", "is not a list of host names"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, line, cause):
    (tmp_path / "hosts").write_text(f"# our first lab\n{line}\n")
    with pytest.raises(UsageError, match=cause):
        parse_hosts(f"@{tmp_path / 'hosts'}", "--expect")


def test_ranges_fold_again():
    assert fold_hosts(parse_hosts(["node[01-32]!node07", "a"], "")) == "a,node[01-06,08-32]"


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_trusted_keys(tmp_path, encoding):
    ours, theirs = ssh_keygen(tmp_path / "a")[1], ssh_keygen(tmp_path / "b", kind="ecdsa")[1]
    text = f"# admins\n\n{theirs.read_text()}  {ours.read_text()}".replace("\n", "\r\n")
    (tmp_path / "trust").write_bytes(text.encode(encoding))
    assert read_trusted_keys(tmp_path / "trust") == read_trusted_keys(ours) != ()


def test_keys_that_will_not_do(tmp_path):
    private, public = ssh_keygen(tmp_path / "a", "secret")
    other, other_public = ssh_keygen(tmp_path / "b", kind="ecdsa")
    assert len(read_signing_key(private, lambda: "secret")) == 32
    for path, passphrase, cause in [
        (private, None, "has a passphrase"),
        (private, "wrong", "does not open"),
        (public, None, "is a public key"),
        (other, None, "not an Ed25519 key"),
        (__file__.replace("test_lists", "conftest"), None, "not an OpenSSH"),
    ]:
        with pytest.raises(UsageError, match=cause):
            read_signing_key(path, passphrase)
    for text, cause in [
        (private.read_text(), "line 1 is a private key"),
        (other_public.read_text(), "has no ssh-ed25519 key"),
        (public.read_text()[:40], "line 1 is damaged"),
        (f'from="10.0.0.1" {public.read_text()}', "has options"),
    ]:
        (tmp_path / "trust").write_text(text)
        with pytest.raises(UsageError, match=cause):
            read_trusted_keys(tmp_path / "trust")


def test_an_older_transfer_does_not_replace_a_newer_ones_names():
    guard = RollbackGuard()
    for transfer in ("old", "other", "new", "newest"):
        guard.enter(transfer)
    for transfer, name in ("new", b"Site"), ("other", b"notes"), ("newest", b"site"):
        with guard.placing(transfer, [name]):
            pass
    with pytest.raises(TransferError, match="a later transfer"), guard.placing("old", [b"SITE"]):
        pass
