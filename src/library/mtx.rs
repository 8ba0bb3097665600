//! What `mtx status` prints.

/// A drive or a slot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Element {
    /// Drives count from 0, and slots from 1.
    pub number: u32,
    pub is_full: bool,
    pub tag: Option<String>,
    /// The slot that a drive's medium is said to come from. mtx makes one up if the changer does not know.
    pub source: Option<u32>,
    pub is_door: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub drives: Vec<Element>,
    pub slots: Vec<Element>,
}

fn element(line: &str) -> Option<Element> {
    let (place, rest) = line.split_once(':')?;
    let (state, tags) = rest.split_once(':').unwrap_or((rest, ""));
    // Drives spell it "VolumeTag = X", and slots "VolumeTag=X". An alternate tag may follow, or stand alone.
    let tag = tags
        .split(":AlternateVolumeTag")
        .next()?
        .strip_prefix("VolumeTag")
        .and_then(|tag| tag.trim_start().strip_prefix('='));
    Some(Element {
        number: place.split(' ').next()?.parse().ok()?,
        is_full: state.starts_with("Full"),
        tag: tag.map(str::trim).filter(|tag| !tag.is_empty()).map(String::from),
        source: state
            .strip_prefix("Full (Storage Element ")
            .and_then(|rest| rest.split(' ').next()?.parse().ok()),
        is_door: place.ends_with("IMPORT/EXPORT"),
    })
}

/// Other lines, such as sense messages, are passed over.
pub fn parse(text: &str) -> Option<Status> {
    let elements =
        |kind| Vec::from_iter(text.lines().filter_map(|line| element(line.trim_start().strip_prefix(kind)?)));
    Some(Status { drives: elements("Data Transfer Element "), slots: elements("Storage Element ") })
        .filter(|status| !status.drives.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padded_and_absent_tags_doors_and_sense_messages_are_understood() {
        let status = parse(
            "mtx: Request Sense: Sense Key=Unit Attention
  Storage Changer /dev/sg3:3 Drives, 4 Slots ( 1 Import/Export )
Data Transfer Element 0:Full (Storage Element 2 Loaded):VolumeTag = A00002L8                        
Data Transfer Element 1:Full (Unknown Storage Element Loaded)
Data Transfer Element 2:Empty
      Storage Element 1:Full :VolumeTag=A00001L8    :AlternateVolumeTag=X  
      Storage Element 2:Empty:VolumeTag=                                
      Storage Element 3:Full :AlternateVolumeTag=Y
      Storage Element 4 IMPORT/EXPORT:Full ",
        );
        let Status { drives, slots } = status.unwrap();
        let brief = |elements: &[Element]| {
            Vec::from_iter(
                elements
                    .iter()
                    .map(|one| format!("{} {} {:?} {:?}", one.number, one.is_full, one.tag, one.source)),
            )
        };
        assert_eq!(
            brief(&drives),
            ["0 true Some(\"A00002L8\") Some(2)", "1 true None None", "2 false None None"]
        );
        assert_eq!(
            brief(&slots),
            ["1 true Some(\"A00001L8\") None", "2 false None None", "3 true None None", "4 true None None"]
        );
        assert!(slots[3].is_door && !slots[2].is_door && parse("cannot open SCSI device").is_none());
    }
}
