//! Canonical XML 1.0 and its exclusive form, without comments, as far as a `SignedInfo` needs them.

use std::collections::BTreeMap;

use roxmltree::Node;

/// By prefix, which is empty for the default namespace.
type Declared<'a> = BTreeMap<&'a str, &'a str>;

pub enum Method<'a> {
    Inclusive,
    /// With the prefixes that are treated inclusively all the same.
    Exclusive(&'a str),
}

pub fn canonical(element: Node<'_, '_>, method: &Method<'_>) -> String {
    let mut text = String::new();
    write(element, method, &Declared::from([("", "")]), &mut text);
    text
}

fn prefix(qualified_name: &str) -> Option<&str> {
    qualified_name.split_once(':').map(|(prefix, _)| prefix)
}

fn attribute_value(value: &str) -> String {
    let escapes = [('&', "&amp;"), ('<', "&lt;"), ('"', "&quot;"), ('\t', "&#x9;"), ('\n', "&#xA;"), ('\r', "&#xD;")];
    escapes.into_iter().fold(value.into(), |text, (sign, escape)| text.replace(sign, escape))
}

fn write<'a>(element: Node<'a, '_>, method: &Method<'_>, above: &Declared<'a>, text: &mut String) {
    let source = element.document().input_text();
    let name = source[element.range()][1..].split([' ', '\t', '\r', '\n', '/', '>']).next().unwrap_or_default();
    let mut attributes: Vec<_> = element.attributes().collect();
    attributes.sort_by_key(|attribute| (attribute.namespace(), attribute.name()));
    let qualified = |attribute: &roxmltree::Attribute<'_, '_>| source.get(attribute.range_qname()).unwrap_or_default();

    let is_shown = |candidate: &str| match method {
        Method::Inclusive => true,
        Method::Exclusive(listed) => {
            prefix(name).unwrap_or_default() == candidate
                || attributes.iter().any(|attribute| prefix(qualified(attribute)) == Some(candidate))
                || listed.split_whitespace().any(|it| it == candidate || (it, candidate) == ("#default", ""))
        }
    };
    let in_scope = element.namespaces().map(|namespace| (namespace.name().unwrap_or_default(), namespace.uri()));
    let new: Declared<'a> = in_scope.filter(|(it, uri)| is_shown(it) && above.get(it) != Some(uri)).collect();

    text.extend(["<", name]);
    for (prefix, uri) in &new {
        text.extend([" xmlns", if prefix.is_empty() { "" } else { ":" }, prefix, "=\"", &attribute_value(uri), "\""]);
    }
    for attribute in &attributes {
        text.extend([" ", qualified(attribute), "=\"", &attribute_value(attribute.value()), "\""]);
    }
    text.push('>');
    let declared = above.clone().into_iter().chain(new).collect();
    for child in element.children() {
        match child.text().filter(|_| child.is_text()) {
            Some(it) => {
                *text += &it.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('\r', "&#xD;")
            }
            None if child.is_element() => write(child, method, &declared, text),
            None => {}
        }
    }
    text.extend(["</", name, ">"]);
}
