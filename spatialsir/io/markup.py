"""XML from users, parsed so that it can neither fill the memory nor fetch anything."""

from __future__ import annotations

from xml.etree import ElementTree
from xml.parsers import expat

from spatialsir.errors import InputError


def parsed_xml(content: bytes | str) -> ElementTree.Element:
    """The root of a document, with tags stripped of their prefixes. Bad XML is a `ValueError`.

    Namespaces are not resolved, since many published KML files use prefixes that they never bind.
    """
    builder = ElementTree.TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.specified_attributes = True  # A DTD's defaults would be copied into every element.
    parser.StartElementHandler = lambda tag, attributes: builder.start(_local(tag), attributes)
    parser.EndElementHandler = lambda tag: builder.end(_local(tag))
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = _refuse_entity
    try:
        parser.Parse(content.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(str(error)) from error
    return builder.close()


def _local(tag: str) -> str:
    return tag.rpartition(":")[2]


def _refuse_entity(*_: object) -> None:
    raise InputError("It defines XML entities, which are never expanded. Save it without them.")
