//! Replaces parts of `math`. Lua's `random` would share C's generator between tenants; this one is
//! POSIX's `lrand48`, so a seed gives the numbers that it gives in Redis. Lua's `max` and `min` could
//! not be interrupted while they read thousands of long strings as numbers.

use mlua::Lua;
use roost_runtime::random;

use super::errors::raise;
use super::native::{Call, Library};

struct Generator(u64);

pub fn install(math: &Library) -> mlua::Result<()> {
    seed(math.lua, random::u64(..) as u32);
    math.add("max", |call| best(&call, f64::gt))?;
    math.add("min", |call| best(&call, f64::lt))?;
    math.add("random", random)?;
    math.add("randomseed", |call| call.integer(1).map(|number| seed(call.lua, number as u32)))
}

fn best(call: &Call, beats: fn(&f64, &f64) -> bool) -> mlua::Result<f64> {
    (2..=call.args.len()).try_fold(call.number(1)?, |best, position| {
        call.number(position).map(|number| if beats(&number, &best) { number } else { best })
    })
}

fn seed(lua: &Lua, seed: u32) {
    lua.set_app_data(Generator(u64::from(seed) << 16 | 0x330e));
}

fn fraction(lua: &Lua) -> f64 {
    const MAX: u64 = i32::MAX as u64;
    let mut state = lua.app_data_mut::<Generator>().expect("set with the state");
    state.0 = state.0.wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1);
    ((state.0 >> 17) % MAX) as f64 / MAX as f64
}

fn random(call: Call) -> mlua::Result<f64> {
    let fraction = fraction(call.lua);
    let bound = |position| call.integer(position).map(|number| f64::from(number as i32));
    let (low, high) = match call.args.len() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(raise(call.lua, "wrong number of arguments")),
    };
    call.require(low <= high, call.args.len(), "interval is empty")?;
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
