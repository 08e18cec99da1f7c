//! A client that provisions itself from a document server, in the order that handsets do.

use super::commands::AFFILIATION_TIME;
use super::documents::{Documents, Progress};
use super::login::{Provider, Tokens};
use super::session::{FIRST_ANSWER, Outcome, Session, Stop};
use super::xcap::Group;
use crate::body::identity::short_name;
use crate::client::{Credential, GroupId};
use serde_json::{Value, json};
use std::io;
use std::rc::Rc;
use std::time::Duration;

/// For each of the two rounds of subscribing and fetching.
const FETCH_TIME: Duration = Duration::from_secs(30);

impl Session {
    /// Takes the place of logging on.
    pub async fn provision(&mut self) -> Outcome {
        (self.is_logged_on, self.groups) = (false, None);
        let request = self.driver.client().register_only(self.credential.clone());
        let answer = tokio::time::timeout(FIRST_ANSWER, self.outcome_of(request, "register")).await;
        if let Some(refusal) = answer.map_err(|_| Stop::Unreachable(io::Error::other("silent for 5 s")))?? {
            let advice = match refusal.status {
                401 | 403 => "; the server does not accept the token, or it is another user's",
                _ => "",
            };
            return Err(Stop::Failed(format!("register: refused: {refusal}{advice}")));
        }
        self.restart_documents();
        self.await_documents(|session| session.documents.as_ref().is_some_and(Documents::is_settled)).await?;

        let request = self.driver.client().log_on(self.credential.token().unwrap_or_default());
        self.answer_to(request, "log on").await?;
        self.is_logged_on = true;
        self.review_documents()?;
        self.await_documents(|session| session.groups.is_some()).await?;

        self.pre_establish().await?;
        self.watch_affiliations().await?;
        let own = self.groups.iter().flatten().filter(|group| group.takes_calls).map(|group| &group.id);
        let new: Vec<GroupId> = own.filter(|group| !self.affiliations.contains(group)).cloned().collect();
        if !new.is_empty() {
            let before = self.affiliations.clone();
            self.publish_affiliations([&before[..], &new].concat(), "affiliate").await?;
            self.until(AFFILIATION_TIME, |session| session.affiliations != before).await?;
        }
        Ok(())
    }

    pub fn keep_token_fresh(&mut self, provider: Rc<Provider>, tokens: Tokens) {
        self.renewal.start(async move { provider.renew(tokens).await.map(|tokens| (provider.clone(), tokens)) });
    }

    /// The registration and the subscriptions would go on showing the old token.
    pub fn on_renewal(&mut self, renewed: Result<(Rc<Provider>, Tokens), String>) -> Outcome {
        let (provider, tokens) = match renewed {
            Ok(renewed) => renewed,
            Err(why) => return Ok(self.screen.error(&format!("the token cannot be renewed: {why}"))?),
        };
        self.credential = Credential::Token(tokens.access_token.clone());
        self.keep_token_fresh(provider, tokens);
        if self.is_logged_on {
            self.driver.client().register_only(self.credential.clone());
            self.restart_documents();
        }
        Ok(())
    }

    pub fn on_progress(&mut self, progress: Progress) -> Outcome {
        if let Progress::MustRestart = progress {
            self.restart_documents();
        }
        self.review_documents()
    }

    /// Shows what has changed or failed.
    pub fn review_documents(&mut self) -> Outcome {
        let Some(documents) = self.documents.as_mut().filter(|_| self.is_logged_on) else { return Ok(()) };
        if let Some(why) = documents.failure.take_if(|_| self.groups.is_some()) {
            self.screen.error(&why)?;
        }
        match documents.groups(self.driver.client()) {
            Some(groups) if self.groups.as_ref() != Some(&groups) => {
                let (words, value) = describe(&groups);
                self.names.groups = groups.iter().map(|group| (group.id.clone(), group.kind)).collect();
                self.groups = Some(groups);
                self.tell(&words, &value)
            }
            _ => Ok(()),
        }
    }

    /// The `groups` command. What it prints is no event to wait for.
    pub fn show_groups(&mut self) -> Outcome {
        let groups = self.groups.as_ref().ok_or("the client knows its groups only with --documents".to_owned())?;
        let (words, value) = describe(groups);
        Ok(self.screen.show(&words, &value)?)
    }

    fn restart_documents(&mut self) {
        if let (Some(documents), Credential::Token(token)) = (&mut self.documents, &self.credential) {
            documents.start(self.driver.client(), token);
        }
    }

    async fn await_documents(&mut self, are_there: impl Fn(&Self) -> bool) -> Outcome {
        let has_failed = |session: &Self| session.documents.as_ref().is_some_and(|it| it.failure.is_some());
        let is_over = self.until(FETCH_TIME, |session| has_failed(session) || are_there(session)).await?;
        let failure = self.documents.as_mut().and_then(|documents| documents.failure.take());
        let failure = failure.or((!is_over).then(|| "the documents did not come within 30 s".into()));
        failure.map_or(Ok(()), |why| Err(Stop::Failed(why)))
    }
}

fn describe(groups: &[Group]) -> (String, Value) {
    let describe = |group: &Group| {
        let name = group.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        format!("{}{name}", short_name(group.id.as_str()))
    };
    let names: Vec<String> = groups.iter().map(describe).collect();
    let words = format!("your groups: {}", if names.is_empty() { "none".into() } else { names.join(", ") });
    (words, json!({ "event": "groups", "groups": groups }))
}
