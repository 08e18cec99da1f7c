//! What a packet that begins or ends a call on a pre-established session means (TS 24.380 §8.3).

use super::text::line;
use crate::body::identity::short_name;
use crate::media::call_control::{CallControl, Connect};

/// One line of text, with no control character in it, and never a key.
pub(crate) fn call_control_label(message: &CallControl) -> String {
    line(match message {
        CallControl::Connect(connect) => format!("Connect: {}", call(connect)),
        CallControl::Disconnect(_, Some(cause)) => format!("Disconnect: {}", cause.text()),
        CallControl::Disconnect(_, None) => "Disconnect".into(),
        CallControl::Acknowledgement(reason) => format!("Acknowledgement: {}", reason.text()),
    })
}

fn call(connect: &Connect) -> String {
    let mut text = connect.identity.session_type().map_or("call".into(), |kind| format!("{kind} call"));
    for (word, id) in [(" on ", &connect.group), (" from ", &connect.inviting), (" taken by ", &connect.invited)] {
        if let Some(id) = id {
            text.extend([word, short_name(id)]);
        }
    }
    let remarks = [
        matches!(connect.streams, Some([_, 0])).then_some("no floor control"),
        connect.key.as_ref().map(|_| "with a key"),
        connect.warning.as_deref(),
    ];
    remarks.into_iter().flatten().fold(text, |text, remark| text + ", " + remark)
}
