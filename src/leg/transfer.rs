//! A peer's request to transfer the call (RFC 3515). That SIP-R uses REFER for it is unverified.

use std::time::Duration;

use super::{Interface, Leg, cause};
use crate::iwf::{Cause, CauseKind, Party};
use crate::sip::Content;

impl Leg {
    /// Gives the target, or else has refused.
    pub(super) fn take_refer(&mut self, interface: &mut Interface, refer: &Content) -> Option<Party> {
        let target = interface.dialect(self.system).read_transfer(refer);
        if target.is_none() {
            self.refuse_transfer(
                interface,
                &Cause::explained(CauseKind::UnknownCallee, "Refer-To holds no number to call"),
            );
        }
        target
    }

    pub fn refuse_transfer(&mut self, interface: &mut Interface, cause: &Cause) {
        self.session.refuse_refer(&mut interface.sip, cause::status(cause.kind), cause::write_reason(cause));
    }

    /// Its outcome is to be reported within `time`.
    pub fn accept_transfer(&mut self, interface: &mut Interface, time: Duration) {
        self.session.accept_refer(&mut interface.sip, time);
    }

    /// Does nothing unless one has been accepted.
    pub fn report_transfer(&mut self, interface: &mut Interface, outcome: Result<(), &Cause>) {
        self.session
            .conclude_refer(&mut interface.sip, outcome.map_or_else(|cause| cause::status(cause.kind), |()| 200));
    }
}
