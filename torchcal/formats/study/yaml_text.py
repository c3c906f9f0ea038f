"""A study file's YAML, as people type it."""

import re
from typing import Any

import yaml

from torchcal.core.errors import InputError
from torchcal.formats.text import FilePath, read_text

_MAX_NODES = 100_000
_BAD_TAGS = (ValueError, LookupError, AttributeError, TypeError)  # what `!!bool x` and such raise
_DECIMAL_COMMA = re.compile(
    r"(\b(?:low|high|lower|fill|mean|sd|alpha|beta|cost|time_step)\s*:\s+[-+]?\d+),(?=\d)",
    re.IGNORECASE,
)


class _Loader(yaml.SafeLoader):
    """Keeps keys, names and paths as typed (`on`, `010`), and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(None, None, "a key is not a name", key.start_mark)
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"'{key.value}' repeats", key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value: self._value(key.value.lower(), value) for key, value in node.value}

    def _value(self, key: str, node: yaml.Node) -> Any:
        if isinstance(node, yaml.ScalarNode):
            if key in ("name", "variable", "file", "absent") and not node.tag.endswith(":null"):
                return node.value
        elif key in ("choices", "absent") and all(
            isinstance(each, yaml.ScalarNode) for each in node.value
        ):
            return [each.value for each in node.value]
        return self.construct_object(node, deep=True)


# YAML 1.1 takes 1e-3 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789")
)


def load_yaml(path: FilePath) -> Any:
    """The plain data in a file. Nothing in it is run."""
    text = _DECIMAL_COMMA.sub(r"\1.", read_text(path, 2**20)).replace("\xa0", " ")
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(2), text).replace("\t", " ")
    # A pattern that starts with a brace is not a YAML mapping.
    text = re.sub(
        r"(?im)^([ -]*outputs: +)(\{\w[\w ]*(?::\S+?)?\}[^\n#']*?) *(?=$| #)", r"\1'\2'", text
    )
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        pending, count = [root], 0
        while pending and (count := count + 1) <= _MAX_NODES:  # aliases can multiply
            node = pending.pop()
            if isinstance(node, yaml.CollectionNode):
                pending += [n for v in node.value for n in (v if isinstance(v, tuple) else [v])]
        if pending:
            raise InputError(f"{path} has more than {_MAX_NODES:,} entries. Check the file.")
        return None if root is None else loader.construct_document(root)
    except (yaml.YAMLError, RecursionError, *_BAD_TAGS) as error:
        if isinstance(error, InputError):
            raise
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''} is not valid YAML: "
            f"{getattr(error, 'problem', error)}. Check the indentation, and put quotation marks "
            "around text that holds braces, commas or colons."
        ) from None
