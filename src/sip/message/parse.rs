//! Cuts a message into start line, header fields and body (RFC 3261 §7, §18.3).

use super::lexical::{TOKEN, has_bare_cr, lines, number, split_around, token};
use super::name::Names;
use super::span::Span;
use super::{Field, Start};
use super::{Message, Method, Name, ParseError, uri};
use bytes::Bytes;
use bytestring::ByteString;

/// How large a message may be.
#[derive(Debug, Clone, Copy)]
pub(crate) struct MessageLimits {
    pub bytes: usize,
    pub fields: usize,
}

impl Default for MessageLimits {
    fn default() -> Self {
        Self { bytes: 1 << 20, fields: 256 }
    }
}

/// Reads as much as it can, and gives the first fault beside it. Fails if the bytes are not SIP.
pub(super) fn read(mut bytes: Bytes, limits: MessageLimits) -> Result<(Message, Option<ParseError>), ParseError> {
    let blank = bytes.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
    bytes::Buf::advance(&mut bytes, blank);
    let size = bytes.len();
    bytes.truncate(limits.bytes);

    let end = head_end(&bytes, 0);
    let (head_len, body_start) = end.unwrap_or((bytes.len(), bytes.len()));
    let body = bytes.split_off(body_start);
    bytes.truncate(head_len);
    let (mut message, fault) = index(text(bytes), limits.fields)?;

    let length = content_length(message.headers(Name::ContentLength));
    let framing = match length {
        _ if end.is_none() => Some(ParseError::Unterminated),
        Err(fault) => Some(fault),
        Ok(Some(length)) if length > limits.bytes - body_start => Some(ParseError::TooLarge(limits.bytes)),
        Ok(Some(length)) if length > body.len() => Some(ParseError::Truncated),
        Ok(_) => None,
    };
    message.body = body;
    if let Ok(Some(length)) = length {
        message.body.truncate(length);
    }
    // Cutting a message short may itself have broken its last field.
    let excess = (size > limits.bytes).then_some(ParseError::TooLarge(limits.bytes));
    Ok((message, excess.or(fault).or(framing)))
}

/// Finds the first empty line at or after `from`: where the head ends and the body starts.
pub(super) fn head_end(bytes: &[u8], from: usize) -> Option<(usize, usize)> {
    memchr::memchr_iter(b'\n', &bytes[from..]).find_map(|at| {
        let next = from + at + 1;
        match bytes[next..] {
            [b'\r', b'\n', ..] => Some((next, next + 2)),
            [b'\n', ..] => Some((next, next + 1)),
            _ => None,
        }
    })
}

/// The length of the body, from every Content-Length value of a message.
pub(super) fn content_length<'a>(mut values: impl Iterator<Item = &'a str>) -> Result<Option<usize>, ParseError> {
    let Some(first) = values.next() else { return Ok(None) };
    if values.any(|other| other != first) {
        return Err(ParseError::Repeated(Name::ContentLength));
    }
    number(first).map(Some).ok_or(ParseError::Malformed(Name::ContentLength))
}

/// The head as text. Bytes that are not UTF-8 are read as Latin-1, which old telephones send.
pub(super) fn text(head: Bytes) -> ByteString {
    ByteString::from_utf8(head).unwrap_or_else(|error| {
        let mut text = String::new();
        for chunk in error.into_bytes().utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().copied().map(char::from));
        }
        text.into()
    })
}

/// Joins continuation lines to the field that they continue (RFC 3261 §7.3.1).
pub(super) fn unfold(head: &str) -> String {
    let mut joined = String::with_capacity(head.len());
    for line in head.lines() {
        if !joined.is_empty() && !line.starts_with([' ', '\t']) {
            joined.push_str("\r\n");
        }
        joined.push_str(line);
    }
    // Without it, a bare CR at the very end would pass for a line end.
    joined + "\r\n"
}

/// Splits a line into a name and a value.
#[inline(always)]
pub(super) fn field(line: &str) -> Option<(&str, &str)> {
    let (rest, name) = token(line).ok()?;
    let value = rest.strip_prefix(": ").or_else(|| rest.trim_ascii_start().strip_prefix(':'))?;
    Some((name, value.trim_ascii()))
}

fn index(head: ByteString, max_fields: usize) -> Result<(Message, Option<ParseError>), ParseError> {
    let mut lines = lines(&head);
    let (start, mut fault) = start_line(lines.next().unwrap_or_default(), &head)?;
    let mut fields: Vec<Field> = Vec::with_capacity(24);
    let mut names = Names::default();
    let has_bare_cr = has_bare_cr(&head);
    for (count, line) in lines.enumerate() {
        if let [b' ' | b'\t', ..] = line.as_bytes() {
            // Folding is rare, so it pays for a copy and a second pass.
            return index(unfold(&head).into(), max_fields);
        }
        let Some((name, value)) = field(line).filter(|_| !(has_bare_cr && line.contains('\r'))) else {
            fault = fault.or(Some(ParseError::Field(count + 1)));
            continue;
        };
        let known = Name::lookup(name);
        if count >= max_fields {
            fault = fault.or(Some(ParseError::TooManyFields(max_fields)));
            // Keep just enough to address the refusal.
            if known.is_none_or(|name| names.has(name)) {
                continue;
            }
        }
        if let Some(name) = &known {
            names.add(*name);
        }
        fields.push(Field { known, name: Span::of(name, &head), value: Span::of(value, &head) });
    }
    Ok((Message { head, start, fields, names, body: Bytes::new() }, fault))
}

fn start_line(line: &str, head: &str) -> Result<(Start, Option<ParseError>), ParseError> {
    let (first, rest) = split_around(line, b' ').ok_or(ParseError::StartLine)?;
    if is_version(first) {
        let (code, reason) = split_around(rest, b' ').unwrap_or((rest, &rest[rest.len()..]));
        let code = number(code).filter(|number| code.len() == 3 && (100..700).contains(number));
        let start = Start::Response { code: code.ok_or(ParseError::StartLine)?, reason: Span::of(reason, head) };
        return Ok((start, version_fault(first)));
    }
    let rest = rest.trim_ascii_end();
    let space = rest.bytes().rposition(|byte| byte == b' ').ok_or(ParseError::StartLine)?;
    let (uri, version) = (&rest[..space], &rest[space + 1..]);
    if first.is_empty() || !TOKEN.spans(first) || !is_version(version) {
        return Err(ParseError::StartLine);
    }
    let uri = uri.trim_ascii();
    let (method, layout) = (Method::from_name(first), uri::Layout::read(uri));
    let start = Start::Request { method, name: Span::of(first, head), uri: Span::of(uri, head), layout };
    Ok((start, version_fault(version).or(layout.is_none().then_some(ParseError::Uri))))
}

fn is_version(word: &str) -> bool {
    word.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("SIP/"))
}

fn version_fault(version: &str) -> Option<ParseError> {
    (!version.eq_ignore_ascii_case("SIP/2.0")).then_some(ParseError::Version)
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: &str = "MESSAGE sip:a@h SIP/2.0\r\n";

    fn parse(rest: &str) -> Result<Message, ParseError> {
        Message::parse(format!("{START}{rest}"))
    }

    #[test]
    fn the_body_is_a_slice_of_the_input() {
        let bytes = Bytes::from([START.as_bytes(), b"l: 4\r\n\r\n\0\xff\r\nextra"].concat());
        let message = Message::parse(bytes.clone()).unwrap();
        assert_eq!(message.body().as_ref(), b"\0\xff\r\n");
        assert!(bytes.as_ptr_range().contains(&message.body().as_ptr()));
        assert!(bytes.as_ptr_range().contains(&message.start_line().as_ptr()));
    }

    #[test]
    fn folded_lines_are_joined() {
        let message = parse("cseq  : 7\r\n\tMESSAGE\r\nk:\r\n a,\r\n b\r\n\r\n").unwrap();
        assert_eq!(message.cseq().unwrap().number(), 7);
        assert_eq!(message.values(Name::Supported).collect::<Vec<_>>(), ["a", "b"]);
    }

    #[test]
    fn latin_1_in_a_header_is_read() {
        let message = Message::parse([START.as_bytes(), b"f: \"Ren\xe9\" <sip:a@h>\r\n\r\n"].concat()).unwrap();
        assert_eq!(message.address(Name::From).unwrap().display_name().unwrap(), "René");
    }

    #[test]
    fn each_fault_is_named() {
        let many = "X: y\r\n".repeat(256);
        assert!(parse(&format!("{many}\r\n")).is_ok());
        let faults = [
            (format!("{many}X: y\r\n\r\n"), ParseError::TooManyFields(256)),
            ("A: b\r\nno colon\r\n\r\n".into(), ParseError::Field(2)),
            ("A: b\rInjected: c\r\n\r\n".into(), ParseError::Field(1)),
            ("A: b\r\n c\r\nD: e\r\r\n\r\n".into(), ParseError::Field(2)),
            ("A: b\r\n".into(), ParseError::Unterminated),
            ("l: 5\r\n\r\nabc".into(), ParseError::Truncated),
            ("l: -1\r\n\r\n".into(), ParseError::Malformed(Name::ContentLength)),
            ("l: 1\r\nl: 2\r\n\r\nab".into(), ParseError::Repeated(Name::ContentLength)),
            ("l: 1048576\r\n\r\n".into(), ParseError::TooLarge(1 << 20)),
        ];
        for (rest, fault) in faults {
            assert_eq!(parse(&rest).unwrap_err(), fault);
        }
    }
}
