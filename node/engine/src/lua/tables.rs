//! Read-only tables, and replacements for the table functions that could write to one or that Lua
//! does not bound.
//!
//! Stock Lua has no read-only tables, so scripts get empty views that forward reads. Functions
//! that write without asking a metatable check [`ensure_writable`].

use mlua::{Function, Lua, MultiValue, Table, Value};
use roost_redis::limits::MAX_SCRIPT_MEMORY_BYTES;

use super::budget;
use super::errors::{call_back, raise, throw};
use super::native::{Call, Library, MAX_RESULTS};

/// No array in the heap is longer, but a sparse table can claim any length.
const MAX_LENGTH: usize = MAX_SCRIPT_MEMORY_BYTES / 16;

const READ_ONLY: &str = "Attempt to modify a readonly table";

/// The addresses of the read-only views.
#[derive(Default)]
pub struct Views(Vec<usize>);

pub fn view_of(lua: &Lua, table: &Table) -> mlua::Result<Table> {
    let metatable = Library::new(lua)?;
    metatable.table.raw_set("__index", table)?;
    metatable.table.raw_set("__metatable", false)?;
    metatable.add("__newindex", |call| Err::<(), _>(raise(call.lua, READ_ONLY)))?;
    let view = lua.create_table()?;
    view.set_metatable(Some(metatable.table))?;
    lua.app_data_mut::<Views>().expect("set with the state").0.push(view.to_pointer().addr());
    Ok(view)
}

fn ensure_writable(lua: &Lua, table: &Table) -> mlua::Result<()> {
    let address = table.to_pointer().addr();
    let is_view = lua.app_data_ref::<Views>().is_some_and(|views| views.0.contains(&address));
    if is_view { Err(throw(lua, READ_ONLY)) } else { Ok(()) }
}

pub fn install(base: &Library, table: &Library, for_prelude: &Library) -> mlua::Result<()> {
    base.add("rawset", rawset)?;
    base.add("unpack", unpack)?;
    table.add("insert", insert)?;
    table.add("remove", remove)?;
    let plain_sort: Function = table.table.raw_get("sort")?;
    for_prelude.add("sort", move |call| {
        let (list, _) = writable_list(&call)?;
        let less = call.value(2).as_function().ok_or_else(|| call.expected(2, "function"))?;
        call_back(call.lua, &plain_sort, (list, less))
    })
}

fn writable_list<'a>(call: &'a Call) -> mlua::Result<(&'a Table, i64)> {
    let list = call.table(1)?;
    ensure_writable(call.lua, list)?;
    let length = list.raw_len();
    call.require(length <= MAX_LENGTH, 1, "table is too sparse")?;
    Ok((list, length as i64))
}

fn rawset(call: Call) -> mlua::Result<Table> {
    let table = call.table(1)?;
    call.require(call.args.len() >= 3, call.args.len() + 1, "value expected")?;
    ensure_writable(call.lua, table)?;
    ensure_key(call.lua, call.value(2))?;
    table.raw_set(call.value(2), call.value(3))?;
    Ok(table.clone())
}

pub fn ensure_key(lua: &Lua, key: &Value) -> mlua::Result<()> {
    match key {
        Value::Nil => Err(throw(lua, "table index is nil")),
        Value::Number(number) if number.is_nan() => Err(throw(lua, "table index is NaN")),
        _ => Ok(()),
    }
}

fn unpack(call: Call) -> mlua::Result<MultiValue> {
    let list = call.table(1)?;
    let first = call.integer_or(2, 1)?;
    let last = call.integer_or(3, list.raw_len() as i64)?;
    if last.saturating_sub(first) >= MAX_RESULTS as i64 - call.args.len() as i64 {
        return Err(raise(call.lua, "too many results to unpack"));
    }
    (first..=last).map(|index| list.raw_get(index)).collect()
}

fn insert(call: Call) -> mlua::Result<()> {
    let (list, length) = writable_list(&call)?;
    let position = match call.args.len() {
        2 => length + 1,
        3 => call.integer(2)?,
        _ => return Err(raise(call.lua, "wrong number of arguments to 'insert'")),
    };
    let value = call.value(call.args.len());
    if (1..=length).contains(&position) {
        budget::spend((length - position) as usize)?;
        return list.raw_insert(position, value);
    }
    for index in (position..=length).rev() {
        budget::spend(budget::STEPS_PER_VALUE)?;
        list.raw_set(index + 1, list.raw_get::<Value>(index)?)?;
    }
    list.raw_set(position, value)
}

fn remove(call: Call) -> mlua::Result<MultiValue> {
    let (list, length) = writable_list(&call)?;
    let position = call.integer_or(2, length)?;
    if !(1..=length).contains(&position) {
        return Ok(MultiValue::new());
    }
    budget::spend((length - position) as usize)?;
    let removed = list.raw_get(position)?;
    list.raw_remove(position)?;
    Ok(MultiValue::from_vec(vec![removed]))
}
