//! What can be told of mcptt-info without reading it as XML. An overloaded server asks this of every request.

use super::info::PRIORITY_INDICATIONS;
use super::reader::boolean;
use memchr::memmem::Finder;
use memchr::{memchr, memrchr};
use std::sync::LazyLock;

const ENDING: &str = "-ind";
/// How far before and after a name we look, so that the time stays in proportion to the length.
const REACH: usize = 160;

/// Whether any document among these bytes could claim an emergency, an alert or imminent peril. In doubt, it could.
pub(crate) fn may_claim_priority(bytes: &[u8]) -> bool {
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(ENDING));
    FINDER.find_iter(bytes).map(|at| bytes.split_at(at + ENDING.len())).any(|(before, after)| {
        PRIORITY_INDICATIONS.into_iter().any(|field| before.ends_with(field.name().as_bytes()))
            && !is_in_end_tag(&before[before.len().saturating_sub(REACH)..])
            && !is_false(&after[..after.len().min(REACH)])
    })
}

fn is_in_end_tag(before: &[u8]) -> bool {
    memrchr(b'<', before).is_some_and(|at| before[at..].starts_with(b"</"))
}

/// Some clients say in every INVITE that it is no alert. The value is bare, or in one child.
fn is_false(after: &[u8]) -> bool {
    let mut pieces = after.split(|byte| *byte == b'<');
    let denies = |piece| text(piece).and_then(boolean) == Some(false);
    match std::array::from_fn(|_| pieces.next().unwrap_or_default()) {
        [own, [b'/', ..], _, _] => denies(own),
        [own, child @ [b'a'..=b'z', ..], child_end @ [b'/', ..], [b'/', ..]] => {
            denies(child) && text(own) == Some("") && text(child_end) == Some("")
        }
        _ => false,
    }
}

/// What follows the tag with which a piece begins.
fn text(piece: &[u8]) -> Option<&str> {
    str::from_utf8(piece[memchr(b'>', piece)? + 1..].trim_ascii()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::body::McpttInfo;

    fn verdicts(params: &str) -> (bool, bool) {
        let xml = format!("<mcpttinfo xmlns:m='m'><mcptt-Params>{params}</mcptt-Params></mcpttinfo>");
        (may_claim_priority(xml.as_bytes()), McpttInfo::parse(xml.as_bytes()).unwrap().claims_priority())
    }

    #[test]
    fn a_plain_denial_is_no_priority_request() {
        for params in [
            "<broadcast-ind>true</broadcast-ind>",
            "<alert-ind>false</alert-ind><emergency-ind> 0 </emergency-ind>",
            "<m:alert-ind type=\"Normal\">\r\n  <m:mcpttBoolean>FALSE</m:mcpttBoolean>\r\n</m:alert-ind>",
        ] {
            assert_eq!(verdicts(params), (false, false), "{params}");
        }
    }

    #[test]
    fn no_way_of_writing_a_priority_request_is_missed() {
        for params in [
            "<alert-ind>false</alert-ind><emergency-ind>1</emergency-ind><broadcast-ind>false</broadcast-ind>",
            "<m:imminentperil-ind type='Normal'><mcpttBoolean>true</mcpttBoolean></m:imminentperil-ind>",
            "<alert-ind>&#116;rue</alert-ind><x>false</x>",
            "<alert-ind><![CDATA[true]]></alert-ind>",
            "<alert-ind><!-- <x>false</x> -->true</alert-ind>",
            "<alert-ind><!-- >false< -->true</alert-ind>",
            "<alert-ind><?p >0<?>true</alert-ind>",
            "<alert-ind><mcpttBoolean>false</mcpttBoolean>true</alert-ind>",
            "<alert-ind/><alert-ind>true</alert-ind>",
            &format!("<alert-ind>{}true</alert-ind>", " ".repeat(REACH)),
        ] {
            assert_eq!(verdicts(params), (true, true), "{params}");
        }
    }
}
