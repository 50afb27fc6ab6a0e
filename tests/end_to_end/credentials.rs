//! Tenants' passwords, and the record of admin changes.

use std::collections::BTreeSet;
use std::io::{ErrorKind, Read, Write};
use std::process::{Output, Stdio};

use nix::sys::signal::Signal;
use redis::Value;
use roost_api::{Client, CredentialChange, Event, NewTenant, PasswordHashes};

use crate::admin::expect_failure;
use crate::support::{Raw, Server, command, real_redis, roost, run, signal, until};

const WRONG: &str = "-WRONGPASS invalid username-password pair or user is disabled.";
const NO_LOGIN: &str = "-NOAUTH Authentication required.";

/// The answer to AUTH, once the proxy has found time to check it.
fn answer(client: &mut Raw, login: &str) -> String {
    until("the password is checked", || {
        client.send(&format!("AUTH {login}\r\n"));
        Some(client.skip_past("\r\n").trim_end().to_owned()).filter(|it| !it.contains("TRYAGAIN"))
    })
}

#[track_caller]
fn log_in(server: &Server, login: &str) -> Raw {
    let mut client = Raw::connect(server.address());
    assert_eq!(answer(&mut client, login), "+OK");
    client
}

#[track_caller]
fn expect_refused(server: &Server, login: &str) {
    assert_eq!(answer(&mut Raw::connect(server.address()), login), WRONG);
}

#[track_caller]
fn expect_closed(mut client: Raw) {
    let ending = client.0.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert!(matches!(ending, Ok(_) | Err(ErrorKind::ConnectionReset)), "{ending:?}");
}

/// One that is idle, one blocked, one subscribed and one inside a transaction.
fn connections_of_every_kind(server: &Server, login: &str) -> [Raw; 4] {
    let mut clients = [(); 4].map(|()| log_in(server, login));
    clients[1].send("XREAD BLOCK 0 STREAMS quiet $\r\n");
    clients[2].check(&[("SUBSCRIBE news", "*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1")]);
    clients[3].check(&[("MULTI", "+OK"), ("GET key", "+QUEUED")]);
    until("one is blocked", || {
        clients[0].send("INFO clients\r\n");
        clients[0].skip_past("\r\n\r\n").contains("blocked_clients:1").then_some(())
    });
    clients
}

/// Runs a command that generates a password, and returns that.
fn generated(server: &Server, line: &str) -> String {
    let answer: serde_json::Value =
        serde_json::from_str(&server.admin(&format!("{line} --json"))).unwrap();
    answer["password"].as_str().unwrap().into()
}

fn with_input(server: &Server, line: &str, input: &str) -> Output {
    let mut command = roost();
    command.args(line.split(' ')).args(["--admin", &server.admin]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut process = command.spawn().unwrap();
    process.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    process.wait_with_output().unwrap()
}

fn names(server: &Server, tenant: &str) -> Vec<String> {
    let credentials = server.client().tenant(tenant).unwrap().credentials;
    credentials.into_iter().map(|credential| credential.name).collect()
}

/// Every command and subcommand in a reply to COMMAND, with its arity and its flags.
fn commands(list: &[Value]) -> Vec<(String, i64, Vec<String>)> {
    let of_one = |command: &Value| {
        let fields = command.as_sequence().unwrap();
        let own = redis::from_redis_value(Value::Array(fields[..3].to_vec())).unwrap();
        [own].into_iter().chain(commands(fields[9].as_sequence().unwrap()))
    };
    list.iter().flat_map(of_one).collect()
}

/// Each command that Roost runs, by name, with as many arguments as it needs.
fn every_command(server: &Server) -> Vec<(String, String)> {
    let table = commands(&run::<Vec<Value>>(&mut server.connect("shop"), "COMMAND"));
    let is_container = |name: &str| table.iter().any(|it| it.0.starts_with(&format!("{name}|")));
    let runnable = table.iter().filter(|it| !is_container(&it.0)).map(|(name, arity, _)| {
        let arguments = arity.unsigned_abs() as usize - name.split('|').count();
        (name.clone(), name.replace('|', " ") + &" 1".repeat(arguments))
    });
    let runnable: Vec<_> = runnable.collect();
    assert!(runnable.len() > 250, "{}", runnable.len());
    runnable
}

#[test]
fn a_rotation_keeps_the_old_password_and_its_connections_for_the_overlap() {
    let server = Server::serve();
    server.create_tenant("shop", "");
    let mut old = log_in(&server, "shop secret");
    server.admin("tenant set shop --password second --overlap 1h");
    assert_eq!(names(&server, "shop"), ["main", "main.old"]);
    let mut new = log_in(&server, "shop second");
    old.check(&[("SET key value", "+OK")]);
    let mut converted = log_in(&server, "shop secret");
    assert_eq!(answer(&mut converted, "shop second"), "+OK");

    server.admin("credential revoke shop main.old");
    expect_closed(old);
    expect_refused(&server, "shop secret");
    server.admin("tenant set shop --password second");
    new.check(&[("GET key", "$5\r\nvalue")]);
    converted.check(&[("GET key", "$5\r\nvalue")]);

    server.admin("credential rotate shop main --password regretted");
    server.admin("credential rotate shop main --password second --overlap 0s");
    assert_eq!(names(&server, "shop"), ["main"]);
    new.check(&[("PING", "+PONG")]);

    let third = generated(&server, "credential rotate shop main --overlap 1s");
    let mut newest = log_in(&server, &format!("shop:{third}"));
    expect_closed(new);
    expect_refused(&server, "shop second");
    newest.check(&[("PING", "+PONG")]);
    server.admin("tenant set shop --password fourth");
    expect_closed(newest);
}

#[test]
fn a_revoked_credential_loses_every_connection_and_no_other_does() {
    let server = Server::serve();
    let mut main = server.create_tenant("shop", "");
    let login = format!("shop {}", generated(&server, "credential add shop workers"));
    let clients = connections_of_every_kind(&server, &login);
    server.admin("credential revoke shop workers");
    clients.into_iter().for_each(expect_closed);
    expect_refused(&server, &login);
    run::<()>(&mut main, "SET key value");

    // Without any credential, a tenant is shut, even the one that began open.
    let mut anonymous = Raw::connect(server.address());
    anonymous.check(&[("PING", "+PONG")]);
    for tenant in ["shop", "default"] {
        server.admin(&format!("credential revoke {tenant} main"));
        expect_refused(&server, &format!("{tenant} secret"));
        expect_refused(&server, &format!("{tenant} \"\""));
    }
    expect_closed(anonymous);
    Raw::connect(server.address()).check(&[("GET key", NO_LOGIN)]);
    server.admin("tenant set shop --password again");
    log_in(&server, "shop again").check(&[("GET key", "$5\r\nvalue")]);
}

#[test]
fn what_a_revoked_connection_has_already_sent_does_not_run() {
    let server = Server::serve();
    let mut main = server.create_tenant("shop", " --quota 1 --max-wait 1h");
    let login = format!("shop {}", generated(&server, "credential add shop workers"));
    let mut worker = log_in(&server, &login);
    worker.check(&[("SETRANGE debt 9999999 x", ":10000000")]);
    worker.send("SET held 1\r\nSELECT 0\r\nSET late 1\r\n");
    until("it is held", || {
        run::<String>(&mut main, "CLIENT LIST").contains("cmd=set ").then_some(())
    });
    server.admin("credential revoke shop workers");
    expect_closed(worker);
    server.admin("tenant set shop --quota none");
    assert_eq!(run::<usize>(&mut main, "EXISTS held late"), 0);
}

#[test]
fn the_record_survives_a_failover_and_credentials_expire_without_the_meta_group() {
    let cluster = Server::start(&["playground", "--zones", "3"]);
    let mut main = cluster.create_tenant("shop", "");
    let leader = until("there is a leader", || cluster.status().meta_leader);
    let status = cluster.status();
    let others: Vec<_> = status.metas.iter().filter(|meta| meta.name != leader).collect();
    let argv = cluster.process(&others[0].name).argv;
    let port = &argv[argv.iter().position(|it| it == "--admin-port").unwrap() + 1];
    let follower = Client::new(format!("127.0.0.1:{port}"));
    let mut change = CredentialChange { password: Some("brief".into()), ..Default::default() };
    follower.set_credential("shop", "guest", &change).unwrap();
    let clients = connections_of_every_kind(&cluster, "shop brief");

    signal(cluster.process(&leader).pid, Signal::SIGKILL);
    let events = until("another leads", || follower.events().ok());
    let added = events.iter().find(|event| event.what.contains("guest")).unwrap();
    assert_eq!(added.what, "set credential guest of shop: credential guest none -> read-write");
    assert!(added.reason.starts_with("asked from 127.0.0.1:"), "{}", added.reason);

    change.expires_in_ms = Some(Some(4000));
    until("it is stored", || follower.set_credential("shop", "guest", &change).ok());
    until("the proxy has it", || {
        follower.status().ok().filter(|it| it.proxies[0].version >= it.version)
    });
    others.iter().for_each(|meta| signal(cluster.process(&meta.name).pid, Signal::SIGKILL));
    clients.into_iter().for_each(expect_closed);
    expect_refused(&cluster, "shop brief");
    run::<()>(&mut main, "SET key value");
}

#[test]
fn no_command_reaches_a_tenant_without_one_of_its_own_passwords() {
    let server = Server::serve();
    run::<()>(&mut server.create_tenant("shop", ""), "SET 1 private");
    let foreign = generated(&server, "tenant create feed --generate-password");
    server.admin("credential revoke default main");
    for login in [&format!("shop {foreign}"), &format!("shop:{foreign}"), "feed secret", "secret"] {
        expect_refused(&server, login);
    }
    for (name, line) in every_command(&server) {
        if !["auth", "quit", "reset"].contains(&name.as_str()) {
            let mut stranger = Raw::connect(server.address());
            stranger.send(&format!("{line}\r\n"));
            let reply = stranger.skip_past("\r\n");
            assert!(reply.starts_with("-NOAUTH "), "{line}: {reply}");
        }
    }
    log_in(&server, &format!("feed {foreign}")).check(&[("GET 1", "$-1")]);
    let mut former = log_in(&server, "shop secret");
    former.check(&[("RESET", "+RESET"), ("GET 1", NO_LOGIN)]);
}

#[test]
fn a_read_only_credential_is_refused_all_that_redis_calls_a_write_and_little_else() {
    let (server, (_redis, address)) = (Server::serve(), real_redis());
    server.create_tenant("shop", "");
    let password = generated(&server, "credential add shop reports --read-only");
    let connect = |url: String| redis::Client::open(url).unwrap().get_connection().unwrap();
    let mut reader = connect(format!("redis://shop:{password}@{}", server.address()));
    let flagged =
        commands(&run::<Vec<Value>>(&mut connect(format!("redis://{address}")), "COMMAND"));
    let has = |name: &str, flag: &str| {
        flagged.iter().any(|it| it.0 == name && it.2.iter().any(|own| own == flag))
    };
    let mut refused_besides = BTreeSet::new();
    for (name, line) in every_command(&server) {
        if ["discard", "exec", "multi", "quit", "reset"].contains(&name.as_str()) {
            continue;
        }
        // Inside a transaction nothing blocks, subscribes or runs.
        run::<()>(&mut reader, "MULTI");
        let error = command(&line).query::<Value>(&mut reader).err();
        run::<()>(&mut reader, "DISCARD");
        let is_refused = error.is_some_and(|error| error.code() == Some("NOPERM"));
        if is_refused {
            let error = command(&line).query::<Value>(&mut reader).unwrap_err();
            assert_eq!(error.code(), Some("NOPERM"), "{line}");
        }
        if has(&name, "write") {
            assert!(is_refused, "{name}");
        } else if is_refused {
            refused_besides.insert(name);
        }
    }
    let expected = "client|kill client|unblock config|set eval evalsha fcall monitor pfcount \
                    publish script|flush script|load slowlog|reset spublish";
    assert_eq!(refused_besides, expected.split(' ').map(String::from).collect());
}

#[test]
fn a_read_only_credential_reads_and_cannot_write_through_a_transaction_or_a_script() {
    let server = Server::serve();
    let mut main = server.create_tenant("shop", "");
    run::<()>(&mut main, "SET key value");
    run::<()>(&mut main, "PFADD visitors a b");
    let library =
        "#!lua name=lib\nredis.register_function('wipe',function()redis.call('FLUSHALL')end)";
    redis::cmd("FUNCTION").arg("LOAD").arg(library).exec(&mut main).unwrap();
    let login = format!("shop {}", generated(&server, "credential add shop reports --read-only"));
    let mut reader = log_in(&server, &login);
    let refusal = "-NOPERM User shop has no permissions to run the 'del' command";
    reader.check(&[
        ("GET key\r\nDEL key\r\nGET key", &format!("$5\r\nvalue\r\n{refusal}\r\n$5\r\nvalue")),
        ("MULTI\r\nGET key\r\nEXEC", "+OK\r\n+QUEUED\r\n*1\r\n$5\r\nvalue"),
        ("MULTI\r\nDEL key", &format!("+OK\r\n{refusal}")),
        ("EXEC", "-EXECABORT Transaction discarded because of previous errors."),
        ("PFCOUNT visitors visitors", ":2"),
        ("EVAL_RO \"return redis.call('GET','key')\" 0", "$5\r\nvalue"),
    ]);
    for line in [
        "EVAL_RO \"return redis.call('DEL','key')\" 0",
        "EVAL_RO \"#!lua\\nreturn redis.call('DEL','key')\" 0",
        "EVAL_RO \"return redis.call('PUBLISH','news','x')\" 0",
        "FCALL_RO wipe 0",
        "SORT_RO nothing STORE key",
        "BITFIELD_RO key SET u8 0 0",
        "GEORADIUS_RO nothing 0 0 1 km STORE key",
        "ROOST EXEC x",
    ] {
        reader.send(&format!("{line}\r\n"));
        assert!(reader.skip_past("\r\n").starts_with("-ERR"), "{line}");
    }
    assert_eq!(run::<String>(&mut main, "GET key"), "value");

    // Rights follow the latest login, and a change of them ends connections.
    assert_eq!(answer(&mut reader, "shop secret"), "+OK");
    reader.check(&[("DEL nothing", ":0")]);
    let change = CredentialChange { read_only: Some(true), ..Default::default() };
    server.client().set_credential("shop", "main", &change).unwrap();
    expect_closed(reader);
    log_in(&server, "shop secret").check(&[("DEL key", refusal)]);
}

#[test]
fn a_password_comes_from_a_file_or_standard_input_and_is_never_shown() {
    let server = Server::serve();
    let file = server.dir().with_file_name("password");
    std::fs::write(&file, "from-a-file\n").unwrap();
    let shown = server.admin(&format!("tenant create shop --password-file {}", file.display()));
    assert!(shown.contains(&format!("redis://shop:PASSWORD@{}/0", server.address())), "{shown}");
    let add = "credential add shop piped --password-file -";
    expect_failure(&with_input(&server, add, ""), 1, "one line of 1 to 1024 bytes");
    expect_failure(&with_input(&server, add, "two\nlines\n"), 1, "one line");
    expect_failure(&with_input(&server, add, "from-a-file"), 1, "a password of their own");
    assert!(with_input(&server, add, "from-a-pipe\r\n").status.success());
    for (line, code, words) in [
        ("credential add shop piped", 1, "has a credential piped"),
        ("credential add shop a/b", 1, "cannot name a credential"),
        ("credential add shop brief --expires-in 0s", 1, "between 1 ms and 100 years"),
        ("credential add shop endless --password-file /dev/zero", 1, "one line"),
        ("credential add shop lost --password-file /no/such", 1, "cannot read a password"),
        ("credential add shop both --password p --generate-password", 2, "only one of"),
        ("credential rotate shop typo", 1, "has no credential \"typo\""),
        ("credential revoke shop typo", 1, "has no credential \"typo\""),
        ("tenant set shop --overlap 1h", 2, "--password"),
    ] {
        expect_failure(&server.try_admin(line), code, words);
    }
    log_in(&server, "shop from-a-file");
    log_in(&server, "shop from-a-pipe");
    let log = std::fs::read_to_string(server.dir().with_file_name("stderr")).unwrap();
    assert!(log.contains("admin: set credential piped of shop"), "{log}");
    for text in [server.admin("events --json"), server.admin("status --json"), log] {
        assert!(!text.contains("from-a-") && !text.contains("$argon2id$"), "{text}");
    }
}

#[test]
fn a_loan_ends_with_its_holder_and_leaves_an_open_tenant_open() {
    let server = Server::serve();
    let loan = server.client().borrow_credential("default", "export", true).unwrap();
    let mut borrower = log_in(&server, &format!("default {}", loan.password()));
    let refusal = "-NOPERM User default has no permissions to run the 'set' command";
    borrower.check(&[("SET key value", refusal)]);
    Raw::connect(server.address()).check(&[("SET key value", "+OK")]);
    drop(loan);
    expect_closed(borrower);
    assert_eq!(names(&server, "default"), ["main"]);

    let admin = server.client();
    let loans: Vec<_> =
        (0..32).map_while(|_| admin.borrow_credential("default", "x", false).ok()).collect();
    assert_eq!(loans.len(), 31);
    expect_failure(&server.try_admin("credential add default more"), 1, "at most 32 credentials");
}

#[test]
fn each_change_is_recorded_with_what_it_changed_and_a_dry_run_is_not() {
    let mut server = Server::serve();
    let admin = server.client();
    server.create_tenant("shop", " --quota 100");
    server.admin("tenant set shop --quota 200 --cache-ttl 1s --password next --overlap 1m");
    server.admin("table set shop 1 --name sessions");
    server.admin("pool create quiet");
    server.admin("pool set quiet --rebalance=false");
    assert!(!server.try_admin("tenant set sh\nop --quota 5").status.success());

    let ask = |password: &str, dry_run| {
        let change =
            CredentialChange { password: Some(password.into()), dry_run, ..Default::default() };
        admin.set_credential("shop", "main", &change).unwrap().is_changed
    };
    assert_eq!([ask("next", true), ask("other", true), ask("next", false)], [false, true, false]);
    let mut new = NewTenant {
        name: "feed".into(),
        password: "p".into(),
        dry_run: true,
        ..Default::default()
    };
    assert_eq!(admin.create_tenant(&new).unwrap().name, "feed");
    new.hashes = Some(PasswordHashes::default());
    assert!(admin.create_tenant(&new).unwrap_err().error.contains("damaged"));
    assert!(admin.tenant("feed").is_err());

    server.admin("tenant delete shop --yes");
    server.stop(Signal::SIGKILL);
    server.resume();
    let events: Vec<Event> =
        serde_json::from_str(&server.admin("events --kind admin,refused --json")).unwrap();
    let expected = [
        "create tenant shop: credential main read-write;",
        "change tenant shop: cache_ttl_ms none -> 1000; credential main.old none -> read-write for \
         60s; quota 100 -> 200; credential main has a new password",
        "change table 1 of shop: table 1 name none -> sessions",
        "create pool quiet: rebalance true; replicas 3",
        "change pool quiet: rebalance true -> false",
        "change tenant sh\u{fffd}op: there is no tenant",
        "delete tenant shop: cache_ttl_ms 1000;",
    ];
    assert_eq!(events.len(), expected.len(), "{events:#?}");
    for (event, start) in events.iter().zip(expected) {
        assert!(event.what.starts_with(start), "{}", event.what);
        assert!(event.reason.starts_with("asked from 127.0.0.1:"), "{}", event.reason);
        assert_eq!(event.kind == "refused", event.what.contains("there is no"));
    }
}
