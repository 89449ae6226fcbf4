/* Mistakes that real SBP-2 drivers have made. Build driver.c with -DBUG=NAME to put one in, and
 * see what `sbp2sim test` says of it. When reading the driver, skip each test of BUG. */
enum bug {
    NO_BUG,
    /* A refused RECONNECT is taken for success, so a power cut ends all I/O. */
    REFUSED_RECONNECT_IS_SUCCESS,
    /* LOGICAL UNIT RESET leaves the fetch agent dead, and no AGENT_RESET follows. */
    NO_AGENT_RESET_AFTER_UNIT_RESET,
    /* The same mistake after TARGET RESET. */
    NO_AGENT_RESET_AFTER_TARGET_RESET,
    /* A LOGIN that a bus reset cuts off is never sent again. */
    RESET_DURING_LOGIN_LOSES_DISK,
    /* New ORBs are linked to the one that finished last. On an unordered target that need not be
     * the end of the list, so the doorbell finds nothing and I/O stalls. */
    LINKS_TO_LAST_COMPLETED_ORB,
    /* max_payload says 4096 bytes at any speed, though a packet at S400 carries 2048. */
    PAYLOAD_4096_AT_S400,
    /* INQUIRY's allocation length is in byte 3 of the CDB, and not in byte 4. */
    INQUIRY_LENGTH_IN_BYTE_3,
    /* After a fixed pause, whatever status block came last is taken for the new command's. */
    TAKES_STALE_STATUS,
    /* The dead bit of a status block is ignored, and AGENT_RESET is never written. */
    NEVER_RESETS_DEAD_AGENT,
    /* An ORB is filled with the next command before the target has fetched it. */
    REWRITES_ORB_BEFORE_FETCH,
    /* After a bus reset come five quick LOGINs, all while the target still holds the old login. */
    LOGINS_INSIDE_RECONNECT_HOLD
};

#ifndef BUG
#define BUG NO_BUG
#endif
