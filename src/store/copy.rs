//! Rows of text for `COPY`, which takes many at about half the cost of `INSERT`.

use sqlx::PgConnection;

/// In the binary format, which needs no escaping.
#[derive(Default)]
pub struct Rows(Vec<u8>);

impl Rows {
    pub fn push<const N: usize>(&mut self, fields: [Option<&str>; N]) {
        self.0.extend((N as u16).to_be_bytes());
        for field in fields {
            self.0.extend(field.map_or(-1, |text| text.len() as i32).to_be_bytes());
            self.0.extend(field.unwrap_or_default().as_bytes());
        }
    }

    pub fn octets(&self) -> usize {
        self.0.len()
    }

    /// `table` may name its columns, which must be of type `text` or `json`.
    pub async fn copy_into(self, table: &'static str, connection: &mut PgConnection) -> Result<(), sqlx::Error> {
        let mut copy = connection.copy_in_raw(&format!("COPY {table} FROM STDIN (FORMAT binary)")).await?;
        copy.send([b"PGCOPY\n\xFF\r\n\0\0\0\0\0\0\0\0\0", self.0.as_slice(), b"\xFF\xFF"].concat()).await?;
        copy.finish().await.map(drop)
    }
}
