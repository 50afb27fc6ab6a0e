//! A backup's name, which is its folder's: `TENANT-TIME-TAG`.
//!
//! The tag is random, or `s` and the id of the schedule that took it. So even a backup that never
//! got its manifest shows whose it is.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const TIME: &str = "%Y%m%dT%H%M%S%.3fZ";

/// They sort by time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    started: Timestamp,
    tenant: String,
    tag: String,
}

impl Name {
    pub(crate) fn new(tenant: &str, schedule: Option<u64>) -> Self {
        let tag = schedule.map_or_else(|| format!("{:06x}", fastrand::u32(..1 << 24)), tag_of);
        let started = Timestamp::from_millisecond(Timestamp::now().as_millisecond());
        Self { started: started.expect("it is the present"), tenant: tenant.into(), tag }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut fields = text.rsplitn(3, '-');
        let (tag, time, tenant) = (fields.next()?, fields.next()?, fields.next()?);
        let started = Offset::UTC.to_timestamp(DateTime::strptime(TIME, time).ok()?).ok()?;
        let name = Self { started, tenant: tenant.into(), tag: tag.into() };
        (name.to_string() == text).then_some(name)
    }

    pub fn tenant(&self) -> &str {
        &self.tenant
    }

    pub fn started_ms(&self) -> u64 {
        self.started.as_millisecond().try_into().unwrap_or(0)
    }

    pub(crate) fn is_of(&self, schedule: u64) -> bool {
        self.tag == tag_of(schedule)
    }
}

fn tag_of(schedule: u64) -> String {
    format!("s{schedule:016x}")
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}-{}-{}", self.tenant, self.started.strftime(TIME), self.tag)
    }
}
