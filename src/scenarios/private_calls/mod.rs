//! Private calls, from their request to their release.

mod calls;
mod causes;
mod first_to_answer;
mod holders;
mod identities;
mod negotiation;
mod reasons;
mod release;
mod routes;
mod uui;
