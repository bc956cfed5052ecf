//! Reading and writing the XML bodies, within limits.

use roxmltree::{Document, Node, ParsingOptions};

/// Also bounds the depth, and with it the parser's recursion.
const MAX_NODES: u32 = 512;
pub const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n";

/// A DTD is refused, so there are no entities to expand.
pub fn parse<'a>(bytes: &'a [u8], root: &str) -> Result<Document<'a>, String> {
    let document = parse_any(bytes, root)?;
    match document.root_element().tag_name().name() == root {
        true => Ok(document),
        false => Err(format!("the body's root element is not {root}")),
    }
}

/// The same, whatever its root is. `root` only names it in an error.
pub fn parse_any<'a>(bytes: &'a [u8], root: &str) -> Result<Document<'a>, String> {
    let text = std::str::from_utf8(bytes.trim_ascii()).map_err(|_| format!("the {root} body is not UTF-8"))?;
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    Document::parse_with_options(text, options).map_err(|error| match error {
        roxmltree::Error::DtdDetected => format!("the {root} body has a DTD"),
        roxmltree::Error::NodesLimitReached => format!("the {root} body has more than {MAX_NODES} nodes"),
        // The parser's own message could quote a position.
        other => format!("the {root} body is not well-formed XML at {}", other.pos()),
    })
}

/// The first element of that name below `node`, whatever its prefix and place: peers get the
/// order and the nesting under `anyExt` wrong.
pub fn find<'a, 'input>(node: Node<'a, 'input>, name: &str) -> Option<Node<'a, 'input>> {
    node.descendants().find(|candidate| candidate.is_element() && candidate.tag_name().name() == name)
}

/// A document's elements by name, for a reader that looks for many as [`find`] does for one.
pub struct Elements<'a, 'input>(Vec<(&'input str, Node<'a, 'input>)>);

impl<'a, 'input> Elements<'a, 'input> {
    pub fn of(document: &'a Document<'input>) -> Self {
        Self(document.descendants().filter(Node::is_element).map(|node| (node.tag_name().name(), node)).collect())
    }

    pub fn named(&self, name: &str) -> Option<Node<'a, 'input>> {
        self.0.iter().find(|(listed, _)| *listed == name).map(|(_, node)| *node)
    }
}

pub fn is_encrypted(element: Node<'_, '_>) -> bool {
    element.attribute("type") == Some("Encrypted")
}

/// The text of an element, written directly or wrapped as in `<mcpttURI>`. `None` if encrypted.
pub fn value<'a>(node: Node<'a, '_>, name: &str) -> Option<&'a str> {
    let element = find(node, name).filter(|element| !is_encrypted(*element))?;
    element
        .descendants()
        .filter(Node::is_text)
        .filter_map(|text| text.text())
        .map(str::trim)
        .find(|text| !text.is_empty())
}

/// What stands between the first two mentions of `name`, markup included. It is only a guess at the element.
pub fn peek<'a>(bytes: &'a [u8], name: &str) -> Option<&'a str> {
    let mut mentions = memchr::memmem::find_iter(bytes, name.as_bytes());
    std::str::from_utf8(&bytes[mentions.next()? + name.len()..mentions.next()?]).ok()
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
