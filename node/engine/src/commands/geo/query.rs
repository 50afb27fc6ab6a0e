//! The arguments of GEOSEARCH and of the GEORADIUS commands.

use bytes::Bytes;
use roost_redis::float;

use super::area::{Area, Shape};
use super::grid::Point;
use super::{read_point, read_unit};
use crate::Direction;
use crate::args::Args;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Search,
    SearchStore,
    Radius { by_member: bool, may_store: bool },
}

/// Finds a member's point. It is `None` if the key is missing.
pub type Locate<'a> = Option<&'a dyn Fn(&Bytes) -> Option<Point>>;

#[derive(Debug, Default)]
pub struct Options {
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    /// By distance; forward is nearest first.
    pub order: Option<Direction>,
    pub count: Option<usize>,
    /// Stop at the first `count` matches, rather than look for the best.
    pub any: bool,
    pub destination: Option<Bytes>,
    pub store_distance: bool,
}

impl Options {
    pub fn has_details(&self) -> bool {
        self.with_distance || self.with_hash || self.with_point
    }
}

#[derive(Default)]
struct Parser<'a> {
    locate: Locate<'a>,
    /// The point, and whether it is a member's.
    center: Option<(Point, bool)>,
    /// The shape, and the meters in its unit.
    shape: Option<(Shape, f64)>,
    options: Options,
}

/// Reads what follows the source key, reporting faults in Redis's order.
pub fn parse(
    mut args: Args,
    form: Form,
    destination: Option<Bytes>,
    locate: Locate,
) -> Result<(Area, Options)> {
    let options = Options { destination, ..Options::default() };
    let mut parser = Parser { locate, options, ..Parser::default() };
    if let Form::Radius { by_member, .. } = form {
        parser.read_center(&mut args, by_member)?;
        let mut radius = Args(args.0.split_off(..2).ok_or(Error::SYNTAX)?);
        // Redis does not look at the radius around a member of a missing key.
        let unread = (Shape::Circle { radius: 0.0 }, 1.0);
        let is_unread = by_member && locate.is_none();
        parser.shape = Some(if is_unread { unread } else { read_circle(&mut radius)? });
    }
    while !args.is_empty() {
        if !(parser.read_option(&mut args)? || parser.read_option_of(form, &mut args)?) {
            return Err(Error::SYNTAX);
        }
    }
    parser.finish(form)
}

impl Parser<'_> {
    /// Reads an option that every form has, and says whether there was one.
    fn read_option(&mut self, args: &mut Args) -> Result<bool> {
        let options = &mut self.options;
        if args.keyword("withdist") {
            options.with_distance = true;
        } else if args.keyword("withhash") {
            options.with_hash = true;
        } else if args.keyword("withcoord") {
            options.with_point = true;
        } else if args.keyword("any") {
            options.any = true;
        } else if args.keyword("asc") {
            options.order = Some(Direction::Forward);
        } else if args.keyword("desc") {
            options.order = Some(Direction::Backward);
        } else if args.keyword("count") {
            let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
            options.count = Some(count.ok_or(Error::new("ERR COUNT must be > 0"))?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// The same for the options of one form. Each may be repeated, but not mixed with its alternative.
    fn read_option_of(&mut self, form: Form, args: &mut Args) -> Result<bool> {
        if let Form::Radius { may_store, .. } = form {
            let store_distance = may_store && args.keyword("storedist");
            let stores = store_distance || (may_store && args.keyword("store"));
            if stores {
                self.options.destination = Some(args.bytes()?.clone());
                self.options.store_distance = store_distance;
            }
            return Ok(stores);
        }
        let from_member = self.center.map(|(_, from_member)| from_member);
        let by_radius = self.shape.map(|(shape, _)| matches!(shape, Shape::Circle { .. }));
        if form == Form::SearchStore && args.keyword("storedist") {
            self.options.store_distance = true;
        } else if from_member != Some(false) && args.keyword("frommember") {
            self.read_center(args, true)?;
        } else if from_member != Some(true) && args.len() > 2 && args.keyword("fromlonlat") {
            self.read_center(args, false)?;
        } else if by_radius != Some(false) && args.len() > 2 && args.keyword("byradius") {
            self.shape = Some(read_circle(args)?);
        } else if by_radius != Some(true) && args.len() > 3 && args.keyword("bybox") {
            self.shape = Some(read_rectangle(args)?);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn read_center(&mut self, args: &mut Args, from_member: bool) -> Result<()> {
        let point = if from_member {
            let member = args.bytes()?;
            let point = self.locate.map_or(Some(Point::default()), |locate| locate(member));
            point.ok_or(Error::new("ERR could not decode requested zset member"))?
        } else {
            read_point(args)?
        };
        self.center = Some((point, from_member));
        Ok(())
    }

    fn finish(self, form: Form) -> Result<(Area, Options)> {
        let Self { center, shape, mut options, .. } = self;
        let name = if form == Form::SearchStore { "GEOSEARCHSTORE" } else { "GEOSEARCH" };
        if options.destination.is_some() && options.has_details() {
            let store = if form == Form::SearchStore { name } else { "STORE option in GEORADIUS" };
            return Err(Error::built(format!(
                "ERR {store} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )));
        }
        let missing = |choice| {
            Error::built(format!("ERR exactly one of {choice} can be specified for {name}"))
        };
        let (center, _) = center.ok_or_else(|| missing("FROMMEMBER or FROMLONLAT"))?;
        let (shape, meters_per_unit) = shape.ok_or_else(|| missing("BYRADIUS and BYBOX"))?;
        if options.any && options.count.is_none() {
            return Err(Error::new("ERR the ANY argument requires COUNT argument"));
        }
        if options.count.is_some() && !options.any {
            options.order.get_or_insert(Direction::Forward);
        }
        Ok((Area { center, shape, meters_per_unit }, options))
    }
}

fn read_circle(args: &mut Args) -> Result<(Shape, f64)> {
    let radius = float::parse(args.bytes()?).ok_or(Error::new("ERR need numeric radius"))?;
    if radius < 0.0 {
        return Err(Error::new("ERR radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, read_unit(args.bytes()?)?))
}

fn read_rectangle(args: &mut Args) -> Result<(Shape, f64)> {
    let width = float::parse(args.bytes()?).ok_or(Error::new("ERR need numeric width"))?;
    let height = float::parse(args.bytes()?).ok_or(Error::new("ERR need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::new("ERR height or width cannot be negative"));
    }
    Ok((Shape::Rectangle { width, height }, read_unit(args.bytes()?)?))
}
