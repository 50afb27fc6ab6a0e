//! Builds what a script can reach: Lua's harmless libraries and Redis's, all read-only.

use mlua::{Function, Lua, Table, Value};

use super::errors::{self, raise};
use super::native::{Call, Library, function};
use super::tables::{Views, view_of};
use super::{bit, budget, cjson, cmsgpack, math, redis, strings, structs, tables};

/// `newproxy` would give scripts `__gc`, which runs with hooks off. Redis withholds these too.
const WITHHELD: [&str; 6] = ["dofile", "getfenv", "loadfile", "newproxy", "print", "setfenv"];

pub struct Sandbox {
    /// The metatable of the scripts' globals. Its `__index` is one of the next two.
    pub scope: Table,
    pub globals: Table,
    /// All that a library sees while it is being loaded.
    pub loading_globals: Table,
    /// See `prelude.lua`.
    pub loadstring: Function,
    pub run: Function,
}

impl Sandbox {
    pub fn build(lua: &Lua) -> mlua::Result<Self> {
        lua.set_app_data(Views::default());
        lua.set_app_data(errors::NestedCallbacks::default());
        let globals = lua.globals();
        lua.set_named_registry_value(errors::PLAIN_PCALL, globals.raw_get::<Function>("pcall")?)?;
        let environment = view_of(lua, &globals)?;
        let scope = environment.metatable().expect("a view has a metatable");

        let for_prelude = Library::new(lua)?;
        for_prelude.table.raw_set("environment", &environment)?;
        for_prelude.add("caught", |call| errors::caught(call.lua, call.value(1).clone()))?;
        for_prelude.add("check", |_| budget::check())?;
        for_prelude.add("is_stopped", |_| Ok(budget::is_stopped()))?;
        let existing = |name| globals.raw_get(name).map(|table| Library { lua, table });
        strings::install(&existing("string")?, &for_prelude)?;
        tables::install(&existing("_G")?, &existing("table")?, &for_prelude)?;
        math::install(&existing("math")?)?;
        let prelude = lua.load(include_str!("prelude.lua")).set_name(errors::PRELUDE);
        let (loadstring, run, index): (_, _, Function) = prelude.call(for_prelude.table)?;
        lua.set_named_registry_value(strings::INDEX, index)?;

        globals.raw_set("bit", bit::library(lua)?)?;
        globals.raw_set("cjson", cjson::library(lua)?)?;
        globals.raw_set("cmsgpack", cmsgpack::library(lua)?)?;
        globals.raw_set("redis", redis::library(lua)?)?;
        globals.raw_set("struct", structs::library(lua)?)?;
        WITHHELD.into_iter().try_for_each(|name| globals.raw_set(name, Value::Nil))?;
        for name in
            ["bit", "cjson", "cmsgpack", "coroutine", "math", "redis", "string", "struct", "table"]
        {
            globals.raw_set(name, view_of(lua, &globals.raw_get(name)?)?)?;
        }
        globals.raw_set("_G", environment)?;

        let of_strings: Table = globals.raw_get::<Function>("getmetatable")?.call("")?;
        let shown = lua.create_table_from([("__index", globals.raw_get::<Table>("string")?)])?;
        of_strings.raw_set("__metatable", view_of(lua, &shown)?)?;

        let loading_redis = redis::loading_library(lua)?;
        let loading_globals = lua.create_table_from([("redis", view_of(lua, &loading_redis)?)])?;
        for table in [&globals, &loading_globals, &loading_redis] {
            let strict = lua.create_table_from([("__index", function(lua, missing_global)?)])?;
            table.set_metatable(Some(strict))?;
        }
        Ok(Self { scope, globals, loading_globals, loadstring, run })
    }
}

fn missing_global(call: Call) -> mlua::Result<()> {
    let name = call.string(2)?;
    let name = String::from_utf8_lossy(&name);
    Err(raise(call.lua, format!("Script attempted to access nonexistent global variable '{name}'")))
}
