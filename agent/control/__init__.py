"""What each valve and pump should do now. Nothing here touches a device, the disk or the link."""
