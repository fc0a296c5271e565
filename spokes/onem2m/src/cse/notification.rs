//! Receives what CSEs post to a call-back URL. CSEs differ widely in their use of `sur`, so the
//! number at the end of the URL identifies the subscription.

use std::sync::Arc;

use spokewise_core::{Callback, Error, ErrorKind, Host, Opaque, Receipt, Result, Value};
use spokewise_payload::convert::whole;
use tokio::sync::mpsc;

use super::{Cse, Resource, document, list};

const BACKLOG: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Notice {
    Updated(Resource),
    Deleted,
    ChildCreated(Resource),
    ChildDeleted(Resource),
    /// The subscription is gone, and perhaps its resource with it.
    Ended,
    /// Something happened, and the resource has to be read to learn what.
    Unclear,
}

pub struct Inbox {
    url: String,
    _route: Arc<dyn Callback>,
}

struct Receiver(mpsc::Sender<(u64, Notice)>);

impl Inbox {
    /// Fails where the hub has no listener.
    pub fn open(host: &dyn Host, cse: &Cse) -> Result<(Self, mpsc::Receiver<(u64, Notice)>)> {
        let (sender, notices) = mpsc::channel(BACKLOG);
        let route: Arc<dyn Callback> = Arc::new(Receiver(sender));
        let (origin, path) = host.callback(Arc::downgrade(&route), None)?;
        let url = format!(
            "{}{path}",
            cse.callback_url.as_deref().unwrap_or(&origin).trim_end_matches('/')
        );
        Ok((Self { url, _route: route }, notices))
    }

    pub fn url(&self, number: u64) -> String {
        format!("{}/{number}", self.url)
    }
}

impl Callback for Receiver {
    fn receive(
        &self,
        rest: &str,
        header: &dyn Fn(&str) -> Option<String>,
        body: Opaque,
    ) -> Result<Receipt> {
        let number = rest.split('/').next().and_then(|segment| segment.parse().ok());
        let number =
            number.ok_or_else(|| ErrorKind::NotFound.because("there is no such subscription"))?;
        for notice in notices(&document(body)?)? {
            self.0
                .try_send((number, notice))
                .map_err(|_| ErrorKind::Overloaded.because("too many notifications are waiting"))?;
        }
        let echoed =
            ["X-M2M-RI", "X-M2M-RVI"].into_iter().filter_map(|name| Some((name, header(name)?)));
        Ok(Receipt {
            headers: echoed.chain([("X-M2M-RSC", "2000".to_owned())]).collect(),
            json: None,
        })
    }
}

pub fn notices(document: &Value) -> Result<Vec<Notice>> {
    let holder = member(document, "agn").unwrap_or(document);
    let all =
        member(holder, "sgn").ok_or_else(|| Error::invalid("this is not a oneM2M notification"))?;
    Ok(list(Some(all)).iter().filter_map(notice).collect())
}

/// Finds a member with or without the `m2m:` prefix.
fn member<'a>(holder: &'a Value, name: &str) -> Option<&'a Value> {
    holder.field(name).or_else(|| holder.field(&format!("m2m:{name}")))
}

/// Returns `None` for a verification request. tinyIoT adds an event to it that never happened.
fn notice(one: &Value) -> Option<Notice> {
    let is_set = |name| {
        member(one, name).is_some_and(|flag| *flag == true.into() || flag.as_str() == Some("true"))
    };
    if is_set("vrq") || is_set("sud") {
        return (!is_set("vrq")).then_some(Notice::Ended);
    }
    let event = member(one, "nev");
    let number = |name| whole(list(member(event?, name)).first()?);
    // OM2M has no `net`, and numbers its `rss` differently.
    let kind = number("net").or_else(|| {
        [3, 4, 1, 2].get(usize::try_from(number("rss")?).ok()?.checked_sub(1)?).copied()
    });
    let resource = event
        .and_then(|event| Resource::unwrap(member(event, "rep")?))
        .filter(|resource| resource.text("ri").is_some());
    Some(match (kind, resource) {
        (Some(1), Some(resource)) => Notice::Updated(resource),
        (Some(2), _) => Notice::Deleted,
        (Some(3), Some(child)) => Notice::ChildCreated(child),
        (Some(4), Some(child)) => Notice::ChildDeleted(child),
        _ => Notice::Unclear,
    })
}

#[cfg(test)]
mod tests {
    use spokewise_core::MediaType;
    use spokewise_payload::{cbor, json};

    use super::*;

    const CHILD: &str = r#""rep":{"m2m:cin":{"ri":"cinA","rn":"a","con":"1","novel":[]}}"#;

    fn kinds(text: &str) -> Vec<String> {
        let found = notices(&json::decode(&text.replace("CHILD", CHILD)).unwrap()).unwrap();
        found
            .iter()
            .map(|notice| format!("{notice:?}").split('(').next().unwrap().to_owned())
            .collect()
    }

    #[test]
    fn acme() {
        assert!(kinds(r#"{"m2m:sgn":{"vrq":true,"sur":"/id-in/subX","cr":"Cipe"}}"#).is_empty());
        assert_eq!(kinds(r#"{"m2m:sgn":{"sud":true,"sur":"/id-in/subX"}}"#), ["Ended"]);
        assert_eq!(kinds(r#"{"m2m:sgn":{"nev":{"net":3,"rep":{"m2m:uri":"cinA"}}}}"#), ["Unclear"]);
        let batch = r#"{"m2m:agn":{"m2m:sgn":[{"nev":{"net":1,CHILD}},{"nev":{"net":2,CHILD}},{"nev":{"net":3,CHILD}},{"nev":{"net":4,CHILD}}]}}"#;
        assert_eq!(kinds(batch), ["Updated", "Deleted", "ChildCreated", "ChildDeleted"]);
    }

    #[test]
    fn mobius() {
        let event = r#"{"m2m:sgn":{"sur":"Mobius/ae/cnt/sub","nev":{"net":3,CHILD}}}"#;
        assert_eq!(kinds(event), ["ChildCreated"]);
        let value = json::decode(&event.replace("CHILD", CHILD)).unwrap();
        let digits: String =
            cbor::encode(&value).iter().map(|byte| format!("{byte:02x}")).collect();
        let media_type = Some(MediaType::new("application/vnd.onem2m-ntfy+cbor"));
        assert_eq!(document(Opaque { bytes: digits.into(), media_type }).unwrap(), value);
    }

    #[test]
    fn om2m() {
        assert!(
            kinds(
                r#"{"m2m:sgn":{"m2m:vrq":true,"m2m:sud":false,"m2m:sur":"/in-cse/in-name/ae/sub"}}"#
            )
            .is_empty()
        );
        for (status, kind) in [
            (1, "ChildCreated"),
            (2, "ChildDeleted"),
            (3, "Updated"),
            (4, "Deleted"),
            (0, "Unclear"),
            (i128::MIN, "Unclear"),
        ] {
            assert_eq!(
                kinds(&format!(
                    r#"{{"m2m:sgn":{{"nev":{{"rss":{status},CHILD}},"sud":false,"sur":"/in-cse/sub-1"}}}}"#
                )),
                [kind]
            );
        }
        assert_eq!(kinds(r#"{"m2m:sgn":{"m2m:nev":{"m2m:rss":4},"m2m:sud":true}}"#), ["Ended"]);
    }

    #[test]
    fn tiny_iot() {
        assert!(kinds(r#"{"m2m:sgn":{"vrq":true,"nev":{"net":3,"rep":{"m2m:sub":{"ri":"23-1"}}},"sur":"TinyIoT/ae/sub"}}"#).is_empty());
        assert_eq!(
            kinds(r#"{"m2m:sgn":{"sud":true,"nev":{"net":2,"sur":"TinyIoT/ae/sub",CHILD}}}"#),
            ["Ended"]
        );
    }

    #[test]
    fn anything_else_is_refused() {
        assert!(notices(&json::decode(r#"{"m2m:cin":{}}"#).unwrap()).is_err());
    }
}
