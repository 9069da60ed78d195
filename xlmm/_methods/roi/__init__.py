"""Brooks, Zoumpoulaki and Bowman's regions of interest."""
