import * as real from '../../../crypto/audit/delegation.ts'
import { betweenEvents } from '../scheduler.ts'

// The real HPKE. It runs on WebCrypto's threads, which virtual time has to wait for.

export const signcrypt: typeof real.signcrypt = (...values) => betweenEvents(() => real.signcrypt(...values))
export const unsigncrypt: typeof real.unsigncrypt = (...values) => betweenEvents(() => real.unsigncrypt(...values))
