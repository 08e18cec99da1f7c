//! The checks on a group document that a user writes. Other members' handsets will get it as it is, and they are strict.

use super::{COMMON_POLICY, Error, GROUP_INFO, Usage};
use crate::body::tree::{self, Node, NodeId, ROOT, Tree};
use crate::support::Set;
use quick_xml::Reader;
use quick_xml::events::Event;

pub(crate) const REGROUPED: &str = "on-network-regrouped";
pub(crate) const TEMPORARY: &str = "on-network-temporary";
/// What `list-service` may begin with, in this order. All else is in other namespaces.
const OWN_CHILDREN: [&str; 4] = ["display-name", "list", "invite-members", "max-participant-count"];

/// How the names of a group's elements of the type `xs:duration` end.
pub(super) const DURATIONS: [&str; 4] = [
    "-cancellation-timeout",
    "-hang-timer",
    "-maximum-duration",
    "network-timeout-for-acknowledgement-of-required-members",
];

/// Its root has one child, which is `list-service`.
pub(crate) fn read_group(text: &str) -> Result<Tree, Error> {
    let tree = Tree::read(text).map_err(|fault| Error::not_well_formed(fault.message))?;
    let declaration =
        text.strip_prefix("<?xml").and_then(|rest| rest.split_once("?>")).map_or("", |(inside, _)| inside);
    if declaration.contains("encoding") && !declaration.to_ascii_lowercase().contains("utf-8") {
        return Err(Error::not_utf_8("the document declares another encoding"));
    }
    check_syntax(text).map_err(Error::not_well_formed)?;
    check_outline(&tree)?;
    for node in tree.nodes() {
        if let Some(wanted) = lack(node) {
            return Err(Error::invalid(format_args!("{} must have {wanted}", node.name)));
        }
    }
    Ok(tree)
}

/// What XML 1.0 forbids, and our reader lets pass.
fn check_syntax(text: &str) -> Result<(), String> {
    tree::characters(text)?;
    let mut reader = Reader::from_str(text);
    reader.config_mut().check_comments = true;
    loop {
        let start = reader.buffer_position();
        match reader.read_event().map_err(|error| error.to_string())? {
            Event::Eof => return Ok(()),
            Event::Decl(declaration) if start > 0 || declaration.version().is_err() => {
                return Err("the declaration must come first, and give a version".into());
            }
            Event::PI(_) => return Err("a processing instruction is not taken".into()),
            Event::Text(content) if content.contains("]]>") => return Err("in text, write ]]> as ]]&gt;".into()),
            Event::Start(tag) | Event::Empty(tag) => {
                for name in tag.attributes().flatten().map(|attribute| attribute.key.0) {
                    let offset = name.as_ptr().addr() - text.as_ptr().addr();
                    if !text[..offset].ends_with(char::is_whitespace)
                        || name.splitn(2, ':').any(|it| tree::name(it).is_err())
                    {
                        return Err(format!("the attribute {name:?} has a bad name, or no space before it"));
                    }
                }
            }
            _ => {}
        }
    }
}

/// What the schema says of the outline, on which it depends who is shown what.
fn check_outline(tree: &Tree) -> Result<(), Error> {
    let is_own = |id: NodeId| *tree[id].namespace == *Usage::GROUP.namespace;
    let group = match tree[ROOT].children[..] {
        [group]
            if is_own(ROOT)
                && is_own(group)
                && (&*tree[ROOT].name, &*tree[group].name) == ("group", "list-service") =>
        {
            group
        }
        _ => {
            return Err(Error::invalid(format_args!(
                "it must be a group with one list-service, in {}",
                Usage::GROUP.namespace
            )));
        }
    };
    let mut allowed = OWN_CHILDREN.iter();
    for &child in &tree[group].children {
        let (name, own) = (tree[child].name.as_str(), is_own(child));
        // The reader of documents looks into anyExt, and takes a list in any namespace that it knows.
        if (own && !allowed.any(|it| *it == name)) || (!own && ["list", "anyExt"].contains(&name)) {
            return Err(Error::invalid(format_args!("{name} may not stand there in list-service")));
        }
        if !own {
            allowed = [].iter();
        }
    }
    if tree[group].children.is_empty() || [REGROUPED, TEMPORARY].iter().any(|mark| tree.all(group, mark).len() > 1) {
        return Err(Error::invalid("list-service is empty, or has a mark twice"));
    }
    let mut members = Set::default();
    for &entry in tree.find(group, "list").iter().flat_map(|list| &tree[*list].children) {
        if !is_own(entry) || tree[entry].name != "entry" {
            return Err(Error::constraint("a list may hold only entries"));
        }
        if let Some(uri) = tree[entry].attribute("uri").filter(|uri| !members.insert(*uri)) {
            return Err(Error::not_unique(
                format_args!("{uri} is listed twice"),
                "group/list-service/list/entry/@uri",
                None,
            ));
        }
    }
    Ok(())
}

/// What the schema of TS 24.481 §7.2.4.2 demands of an element, if that lacks it. A name's end tells its type.
fn lack(node: &Node) -> Option<&'static str> {
    let (name, text) = (node.name.as_str(), node.text.as_str());
    let ends = |ends: &[&str]| ends.iter().any(|end| name.ends_with(end));
    let is_within = |least: u32, most: u32| text.parse().is_ok_and(|number| (least..=most).contains(&number));
    let (fits, wanted) = match &*node.namespace {
        "" => (false, "a namespace"),
        COMMON_POLICY if ["rule", "one"].contains(&name) && node.attribute("id").is_none() => (false, "an id"),
        COMMON_POLICY => (text.is_empty(), "no text"),
        own if own == Usage::GROUP.namespace && ends(&["group", "list", "list-service", "entry"]) => {
            (text.is_empty(), "no text")
        }
        GROUP_INFO if ends(&["-disabled", "-required", "-recvonly", "-allowed"]) => (text.is_empty(), "no text"),
        GROUP_INFO if ends(&["-priority"]) => (is_within(0, 255), "a number from 0 to 255"),
        GROUP_INFO if ends(&["-hierarchy", "-number-to-start"]) => (is_within(0, 65_535), "a number from 0 to 65535"),
        GROUP_INFO if ends(&["-talkers", "-affiliated-members"]) => (is_within(1, u32::MAX), "a number above 0"),
        GROUP_INFO if ends(&["-PPPP", "-PQI", "-layer-2-group-id", "-service-code"]) => {
            (base16ct::mixed::decode_vec(text).is_ok(), "hexadecimal digits, in pairs")
        }
        GROUP_INFO if ends(&DURATIONS) => (is_duration(text), "a duration such as PT30S"),
        GROUP_INFO if name.contains("allow-") || name.contains("protect-") || ends(&["-queue-usage", "-control"]) => {
            (["true", "false", "1", "0"].contains(&text), "true or false")
        }
        _ => return None,
    };
    (!fits).then_some(wanted)
}

fn is_duration(text: &str) -> bool {
    let Some(rest) = text.strip_prefix('P').filter(|rest| rest.ends_with(['Y', 'M', 'D', 'H', 'S'])) else {
        return false;
    };
    let (date, time) = rest.split_once('T').unwrap_or((rest, ""));
    [(date, "YMD"), (time, "HMS")].into_iter().all(|(part, units)| {
        let mut units = units.chars();
        part.split_inclusive(char::is_alphabetic).all(|item| {
            units.any(|unit| {
                item.strip_suffix(unit).is_some_and(|number| number.parse::<f64>().is_ok_and(|it| it >= 0.0))
            })
        })
    })
}
