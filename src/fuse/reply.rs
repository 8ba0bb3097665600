//! Outcomes as the kernel's replies.

use super::errno::errno;
use super::node::{Node, generation};
use crate::file::Stat;
use crate::volume::Result;
use fuser::{Errno, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyXattr};

pub fn reply_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_entry(reply: ReplyEntry, outcome: Result<(Node, Stat)>) {
    match outcome {
        Ok((node, stat)) => reply.entry(&node.cached_for(), &node.describe(&stat), generation(&stat)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_attr(reply: ReplyAttr, node: Node, outcome: Result<Stat>) {
    match outcome {
        Ok(stat) => reply.attr(&node.cached_for(), &node.describe(&stat)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_data(reply: ReplyData, outcome: Result<impl std::ops::Deref<Target = [u8]>>) {
    match outcome {
        Ok(data) => reply.data(&data),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}
