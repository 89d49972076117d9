"""``cosim examples``."""

from cosim.cli import console


def examples() -> None:
    """List the scenarios that run by name."""
    from cosim.api.load import shipped
    from cosim.files.text.documents import read_document

    found = shipped()
    width = max(map(len, found), default=0) + 2
    for name, path in found.items():
        console.tell(f"{name:{width}}{read_document(path).get('description', '')}", indent=width)
    console.note("Run one with `cosim compare NAME --out DIR`, or copy it with `cosim init --example NAME`.")
