//! Runs Lua 5.1 as Redis does, in a sandbox and within limits on time and memory.
//!
//! The interpreter is patched: see `build/patches.rs`.
//!
//! Compiled code is cached under the digest of its source. The cache never says whether a script
//! exists: callers ask the stored records first.

mod bit;
mod budget;
mod cjson;
mod cmsgpack;
mod convert;
mod errors;
mod math;
mod native;
mod pattern;
mod pool;
mod redis;
mod registration;
mod sandbox;
mod strings;
mod structs;
mod tables;
#[cfg(test)]
mod tests;

use std::cell::RefCell;

use bytes::Bytes;
use foldhash::HashMap;
use mlua::{Function, IntoLuaMulti, Lua, LuaOptions, LuaString, StdLib, Table, Value};
use roost_redis::c_string::until_nul;
use roost_redis::{Protocol, Reply};

use self::budget::failure;
pub use self::budget::{Limits, TOO_LARGE};
use self::native::Call;
use self::registration::Registrations;
use self::sandbox::Sandbox;
use crate::error::{Error, Result};
use crate::types::libraries::Declaration;
use crate::types::scripts::Digest;

/// Each takes a place on a stack of Lua's, which has 8,000.
const MAX_COMPILED_SCRIPTS: usize = 2000;

/// Runs the commands of a script that speaks the given protocol. `Err` stops the script.
pub type Host<'a> = dyn FnMut(Vec<Bytes>, Protocol) -> Result<Reply> + 'a;

/// One call of a script or a function.
pub struct Invocation<'a> {
    /// For error messages: a script's digest, or a function's name.
    pub name: &'a [u8],
    pub keys: &'a [Bytes],
    pub args: &'a [Bytes],
}

/// A compiled script, or a library's function.
pub enum Entry {
    Script(Function),
    Function(Function),
}

pub struct Interpreter {
    sandbox: Sandbox,
    scripts: RefCell<HashMap<Digest, Function>>,
    /// By digest: a table of functions, by name in lower case.
    libraries: Table,
    describe: Function,
    lua: Lua,
}

/// Calls `work` with an interpreter that has only ever run the code of `owner`.
pub fn with_interpreter<T>(
    limits: Limits,
    owner: u64,
    work: impl FnOnce(&Interpreter) -> Result<T>,
) -> Result<T> {
    let interpreter = pool::take(&pool::POOL, owner).unwrap_or_else(|| {
        crate::interrupt_if_brief();
        Box::new(Interpreter::new().expect("the sandbox is well formed"))
    });
    let mut was_stopped = true;
    let result = budget::enforce(&interpreter.lua, limits, || {
        // A large heap makes single instructions slow.
        if interpreter.lua.used_memory() > limits.memory_bytes {
            return Err(budget::TOO_LARGE);
        }
        let result = work(&interpreter);
        was_stopped = budget::is_stopped();
        result
    });
    let is_interrupted = crate::is_brief()
        && matches!(&result, Err(it) if [budget::INTERRUPTED, TOO_LARGE].contains(it));
    // A function that was cut short may have left its library's variables half changed.
    // An interrupted script is never a function, so its state can be kept.
    if !was_stopped || is_interrupted {
        interpreter.put_back(owner);
    }
    if is_interrupted {
        crate::interrupt_if_brief();
    }
    result
}

/// Whether [`Command::resolve`](roost_redis::table::Command::resolve) knew the command it refused.
pub fn is_wrong_arity(refusal: &Reply) -> bool {
    matches!(refusal, Reply::Error(message) if message.starts_with(b"ERR wrong number"))
}

impl Interpreter {
    fn new() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let sandbox = Sandbox::build(&lua)?;
        let scripts = RefCell::default();
        let libraries = lua.create_table()?;
        let describe = native::function(&lua, describe)?;
        lua.set_app_data(Protocol::Resp2);
        budget::install_hook(&lua)?;
        Ok(Self { sandbox, scripts, libraries, describe, lua })
    }

    fn put_back(self: Box<Self>, owner: u64) {
        if crate::is_brief() || budget::install_hook(&self.lua).is_ok() {
            pool::keep(&pool::POOL, owner, self);
        }
    }

    /// `code` is asked for only if the script has not been compiled here.
    pub fn script(&self, digest: Digest, code: impl FnOnce() -> Bytes) -> Result<Entry> {
        if let Some(compiled) = self.scripts.borrow().get(&digest) {
            return Ok(Entry::Script(compiled.clone()));
        }
        let compiled = self.compile(&code(), "@user_script", "script (new function)")?;
        let mut scripts = self.scripts.borrow_mut();
        if scripts.len() == MAX_COMPILED_SCRIPTS {
            scripts.clear();
        }
        scripts.insert(digest, compiled.clone());
        Ok(Entry::Script(compiled))
    }

    /// `code` is asked for only if the library has not been loaded here.
    pub fn function(
        &self,
        library: Digest,
        name: &[u8],
        code: impl FnOnce() -> Bytes,
    ) -> Result<Entry> {
        let cached = || {
            let key = self.lua.create_string(library.0)?;
            let Some(callbacks) = self.libraries.raw_get::<Option<Table>>(key)? else {
                return Ok(None);
            };
            callbacks.raw_get(self.lua.create_string(name.to_ascii_lowercase())?)
        };
        if let Some(callback) = cached().map_err(failure)? {
            return Ok(Entry::Function(callback));
        }
        self.load_library(library, &code())?;
        let callback = cached().map_err(failure)?;
        callback.map(Entry::Function).ok_or(Error::new("ERR Function not found"))
    }

    /// Runs a library's code afresh, and gives the functions that it registered.
    pub fn load_library(&self, digest: Digest, code: &[u8]) -> Result<Vec<Declaration>> {
        let chunk = self.compile(code, "@user_function", "function")?;
        let callbacks = self.lua.create_table().map_err(failure)?;
        self.lua.set_app_data(Registrations { callbacks, declarations: Vec::new(), size_bytes: 0 });
        let show = |globals| self.sandbox.scope.raw_set("__index", globals);
        let outcome = show(&self.sandbox.loading_globals).and_then(|()| self.run(&chunk, ()));
        show(&self.sandbox.globals).map_err(failure)?;
        let registered: Registrations = self.lua.remove_app_data().expect("set just above");
        if let Err(ScriptError { message, .. }) = outcome.map_err(failure)? {
            return Err(Error::built(
                [b"ERR Error registering functions: ", &message[..]].concat(),
            ));
        }
        let key = self.lua.create_string(digest.0).map_err(failure)?;
        self.libraries.raw_set(key, registered.callbacks).map_err(failure)?;
        Ok(registered.declarations)
    }

    /// An error that the script raises is a reply, so its writes stand. `Err` is a passed limit.
    pub fn invoke(&self, entry: &Entry, invocation: &Invocation, host: &mut Host) -> Result<Reply> {
        *redis::protocol(&self.lua) = Protocol::Resp2;
        cjson::reset(&self.lua);
        let outcome = redis::HOST.set(host, || self.enter(entry, invocation));
        let protocol = *redis::protocol(&self.lua);
        match outcome.map_err(failure)? {
            Ok(value) => convert::to_reply(&value, protocol).map_err(failure),
            Err(ScriptError { message, place: None }) => Ok(Reply::error(message)),
            Err(ScriptError { message, place: Some(place) }) => Ok(Reply::error(
                [&message[..], b" script: ", invocation.name, b", on ", &place, b"."].concat(),
            )),
        }
    }

    fn enter(&self, entry: &Entry, invocation: &Invocation) -> mlua::Result<Outcome> {
        let list = |items: &[Bytes]| -> mlua::Result<Table> {
            let list = self.lua.create_table_with_capacity(items.len(), 0)?;
            for (index, item) in (1..).zip(items) {
                budget::spend(budget::STEPS_PER_VALUE)?;
                list.raw_seti(index, self.lua.create_string(item)?)?;
            }
            Ok(list)
        };
        let (keys, args) = (list(invocation.keys)?, list(invocation.args)?);
        match entry {
            Entry::Function(callback) => self.run(callback, (keys, args)),
            Entry::Script(script) => self.run(script, (keys, args, true)),
        }
    }

    fn run(&self, body: &Function, args: impl IntoLuaMulti) -> mlua::Result<Outcome> {
        Ok(match self.sandbox.run.call((&self.describe, body, args))? {
            (true, value) => Ok(value),
            (false, Value::Table(described)) => {
                let place: Option<LuaString> = described.raw_get(2)?;
                Err(ScriptError {
                    message: described.raw_get::<LuaString>(1)?.as_bytes().to_vec(),
                    place: place.map(|place| place.as_bytes().to_vec()),
                })
            }
            // Describing it failed too, as it may when the stack is full.
            (false, _) => Err(ScriptError { message: b"ERR stack overflow".into(), place: None }),
        })
    }

    fn compile(&self, code: &[u8], chunk_name: &str, kind: &str) -> Result<Function> {
        crate::interrupt_if_brief();
        let code = self.lua.create_string(code).map_err(failure)?;
        let (compiled, fault): (Option<Function>, Option<LuaString>) =
            self.sandbox.loadstring.call((code, chunk_name)).map_err(failure)?;
        compiled.ok_or_else(|| {
            let fault = fault.map(|fault| fault.as_bytes().to_vec()).unwrap_or_default();
            Error::built([format!("ERR Error compiling {kind}: ").into_bytes(), fault].concat())
        })
    }
}

type Outcome = std::result::Result<Value, ScriptError>;

/// An error that a script did not catch.
struct ScriptError {
    /// Starts with its code.
    message: Vec<u8>,
    /// The chunk and the line.
    place: Option<Vec<u8>>,
}

/// The outermost error handler, which still sees the stack. Gives a [`ScriptError`]'s fields as a
/// list.
fn describe(call: Call) -> mlua::Result<Option<Table>> {
    let lua = call.lua;
    // An error in a handler would call the handler again.
    let Ok(error) = errors::caught(lua, call.value(1).clone()) else { return Ok(None) };
    let message = match error {
        Value::Table(table) => match lua.coerce_string(table.raw_get("err")?)? {
            Some(text) => text.as_bytes().to_vec(),
            None => b"ERR unknown error".into(),
        },
        other => match lua.coerce_string(other.clone())? {
            Some(text) => [b"ERR ", &text.as_bytes()[..]].concat(),
            None => format!("ERR {}", other.to_string()?).into_bytes(),
        },
    };
    let place = errors::callers(lua).flatten().next();
    let described = lua.create_sequence_from([lua.create_string(until_nul(&message))?])?;
    described.raw_set(2, place.map(|place| format!("{}:{}", place.source, place.line)))?;
    Ok(Some(described))
}
