//! From running totals to a rate and an alarm, for one kind of error.
//!
//! A [`Tracker`] turns totals into steps that can be believed. An [`Estimator`] keeps their
//! [`Evidence`] in a [`History`], and judges it by a [`Model`].

mod estimator;
mod evidence;
mod history;
mod tracker;

pub(crate) use estimator::{Estimator, Thresholds};
pub(crate) use evidence::{Evidence, Model};
pub(crate) use history::History;
pub(crate) use tracker::{Counter, Step, Tracker};
