fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=schema");
    let files = ["backup.proto", "cluster.proto", "meta.proto", "node.proto", "raft.proto"];
    let mut builder = tonic_prost_build::configure()
        .bytes(".")
        .boxed(".roost.gated.meta.HeartbeatReply.advice.newer_map")
        .boxed(".roost.gated.node.Replies.blocked");
    for id in ["ClusterId", "GroupId", "MemberId", "SessionId", "TenantId"] {
        builder = builder.extern_path(format!(".roost.gated.common.{id}"), format!("crate::{id}"));
    }
    Ok(builder.compile_fds(protox::compile(files, ["schema"])?)?)
}
