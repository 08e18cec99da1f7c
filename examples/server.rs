//! The lab's server inside another program. It serves on 127.0.0.1:5060 until Ctrl-C.

use mcptt::{Config, Server};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::bind(Config::lab())?;
    for endpoint in server.endpoints() {
        println!("listening on {endpoint}");
    }
    Ok(server.run(async { drop(tokio::signal::ctrl_c().await) }).await?)
}
