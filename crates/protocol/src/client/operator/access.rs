//! The routes about operator tokens.

use reqwest::Method;

use super::OperatorClient;
use crate::access::{CreateOperator, IssuedOperator, NamedOperator, WhoAmI};
use crate::client::ClientError;

impl OperatorClient {
    /// Whose token this client has.
    pub async fn whoami(&self) -> Result<WhoAmI, ClientError> {
        self.get(&["whoami"]).await
    }

    /// Issues a named operator token.
    pub async fn create_operator(&self, request: &CreateOperator) -> Result<IssuedOperator, ClientError> {
        self.connection.call(self.request(Method::POST, &["operator-tokens"]).json(request)).await
    }

    /// All named operator tokens.
    pub async fn operators(&self) -> Result<Vec<NamedOperator>, ClientError> {
        self.all(&["operator-tokens"]).await
    }

    /// Withdraws the operator token of this id or name.
    pub async fn revoke_operator(&self, operator: &str) -> Result<NamedOperator, ClientError> {
        self.connection.call(self.request(Method::POST, &["operator-tokens", operator, "revoke"])).await
    }
}
