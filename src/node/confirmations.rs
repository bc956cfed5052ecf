//! Stores the confirmations that the call core takes in, and tells it how that went.

use tokio::sync::mpsc;

use crate::admin::Calls;
use crate::iwf::Confirmation;
use crate::record::CallId;
use crate::store::Store;

pub async fn run(mut queue: mpsc::Receiver<(CallId, Confirmation)>, store: Store, calls: Calls) {
    while let Some((id, confirmation)) = queue.recv().await {
        let is_recorded = store.record_confirmation(&confirmation).await.is_ok();
        calls.tell(move |switch| switch.answer_confirmation(id, is_recorded)).await;
    }
}
