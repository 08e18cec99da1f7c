//! What can be told of mcptt-info without reading it as XML. An overloaded server asks this of every request.

use super::info::CALLS_FOR_HELP;
use super::reader::boolean;
use memchr::memmem::Finder;
use memchr::{memchr, memrchr};
use std::sync::LazyLock;

const ENDING: &str = "-ind";
/// How far before and after a name we look, so that the time stays in proportion to the length.
const REACH: usize = 160;

/// Whether any document among these bytes could claim an emergency, an alert or imminent peril. In doubt, it could.
pub(crate) fn may_call_for_help(bytes: &[u8]) -> bool {
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(ENDING));
    FINDER.find_iter(bytes).map(|at| bytes.split_at(at + ENDING.len())).any(|(before, after)| {
        CALLS_FOR_HELP.into_iter().any(|field| before.ends_with(field.name().as_bytes()))
            && !is_in_end_tag(&before[before.len().saturating_sub(REACH)..])
            && !is_false(&after[..after.len().min(REACH)])
    })
}

fn is_in_end_tag(before: &[u8]) -> bool {
    memrchr(b'<', before).is_some_and(|at| before[at..].starts_with(b"</"))
}

/// Some clients say in every INVITE that it is no alert. The value is bare, or in one child.
fn is_false(after: &[u8]) -> bool {
    let texts = after.split_inclusive(|byte| *byte == b'<').take(2).map(|piece| {
        let text = piece[memchr(b'>', piece)? + 1..].strip_suffix(b"<")?;
        str::from_utf8(text.trim_ascii()).ok().filter(|_| !piece.starts_with(b"!"))
    });
    texts.map_while(|text| text).find(|text| !text.is_empty()).and_then(boolean) == Some(false)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::body::McpttInfo;

    fn verdicts(params: &str) -> (bool, bool) {
        let xml = format!("<mcpttinfo xmlns:m='m'><mcptt-Params>{params}</mcptt-Params></mcpttinfo>");
        (may_call_for_help(xml.as_bytes()), McpttInfo::parse(xml.as_bytes()).unwrap().calls_for_help())
    }

    #[test]
    fn a_plain_denial_is_no_call_for_help() {
        for params in [
            "<broadcast-ind>true</broadcast-ind>",
            "<alert-ind>false</alert-ind><emergency-ind> 0 </emergency-ind>",
            "<m:alert-ind type=\"Normal\">\r\n  <m:mcpttBoolean>FALSE</m:mcpttBoolean>\r\n</m:alert-ind>",
        ] {
            assert_eq!(verdicts(params), (false, false), "{params}");
        }
    }

    #[test]
    fn no_way_of_writing_a_call_for_help_is_missed() {
        for params in [
            "<alert-ind>false</alert-ind><emergency-ind>1</emergency-ind><broadcast-ind>false</broadcast-ind>",
            "<m:imminentperil-ind type='Normal'><mcpttBoolean>true</mcpttBoolean></m:imminentperil-ind>",
            "<alert-ind>&#116;rue</alert-ind><x>false</x>",
            "<alert-ind><![CDATA[true]]></alert-ind>",
            "<alert-ind><!-- <x>false</x> -->true</alert-ind>",
            "<alert-ind><!-- >false< -->true</alert-ind>",
            "<alert-ind/><alert-ind>true</alert-ind>",
            &format!("<alert-ind>{}true</alert-ind>", " ".repeat(REACH)),
        ] {
            assert_eq!(verdicts(params), (true, true), "{params}");
        }
    }
}
