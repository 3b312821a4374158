const dayMs = 86_400_000

export const maxFileBytes = 2 ** 40
export const maxPathBytes = 1024
export const maxVaultFiles = 1_000_000
export const maxMembers = 1000
/** On one key server. */
export const maxOwnedVaults = 1000
export const maxK = 32
export const maxN = 128
export const maxKeyServers = 15
/** In a vault's standing order. */
export const maxListedSuccessors = 256
export const maxSegmentBytes = 64 * 2 ** 20

/** An entry's public and encrypted parts together. */
export const maxEntryBytes = 10 * 2 ** 20
/** Epochs under one threshold key. `vault reshare` starts the count again. */
export const maxEpochs = 1000
export const maxLeaseMs = 30 * dayMs
/** How far an entry's time may lie from a key server's clock. */
export const maxClockSkewMs = 5 * 60_000
/** How long a device must wait to destroy history, unless the recovery code vouches for it. */
export const safetyDelayMs = 7 * dayMs
/** A storage peer serves nothing from an older view of a vault's log. */
export const maxViewAgeMs = 30_000
