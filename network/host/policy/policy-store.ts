import { equalBytes } from '../../../crypto/bytes.ts'
import { StrewError } from '../../../crypto/errors.ts'
import { validate } from '../../../crypto/record.ts'
import { type Signed, signedSchema } from '../../../crypto/signature.ts'
import { type Database, isDatabaseDamage } from '../../../platform/database.ts'
import type { Disk } from '../../../platform/disk.ts'
import { networkIdOf } from '../../membership/network-card.ts'
import { openPolicy, type Policy } from '../../membership/policy.ts'
import { openStore, writeIfPossible } from '../store.ts'

export interface HeldPolicy {
  policy: Policy
  signed: Signed
}

/** The newest policy that this host, or another process with its folder, has seen. */
export class PolicyStore {
  readonly authorityKey: Uint8Array
  readonly networkId: string
  onChange: (held: HeldPolicy) => void = () => {}
  readonly #store: Database | undefined
  #held: HeldPolicy | undefined

  constructor(authorityKey: Uint8Array, store?: Database) {
    this.authorityKey = authorityKey
    this.networkId = networkIdOf(authorityKey)
    this.#store = store
    this.#held = store && this.#load(store)
  }

  /** A row that has rotted gets its true number, or 0: with too high a one it would shut out every later policy. */
  #load(store: Database): HeldPolicy | undefined {
    const query = 'SELECT CAST(number AS REAL) AS number, body, signature FROM policies WHERE network = ?'
    const row = store.get<{ number: number }>(query, this.networkId)
    if (!row) return undefined
    let held: HeldPolicy | undefined
    try {
      held = this.open(validate(signedSchema, row, 'the stored policy'))
    } catch (error) {
      if (!(error instanceof StrewError)) throw error
    }
    const number = held?.policy.number ?? 0
    // A row that another process has just replaced is left alone.
    const mend = 'UPDATE policies SET number = ? WHERE network = ? AND CAST(number AS REAL) IS ?'
    if (number !== row.number) writeIfPossible(() => store.run(mend, number, this.networkId, row.number))
    return held
  }

  get held(): HeldPolicy | undefined {
    return this.#held
  }

  /** 0 before the first policy. */
  get number(): number {
    return this.#held?.policy.number ?? 0
  }

  open(signed: Signed): HeldPolicy {
    // A new policy arrives from several peers at once, and it may be megabytes long.
    if (this.#held && equalBytes(signed.body, this.#held.signed.body)) return this.#held
    return { policy: openPolicy(signed, this.authorityKey), signed }
  }

  /** Says whether the policy was newer, and so was kept. */
  adopt(signed: Signed): boolean {
    return this.keep(this.open(signed))
  }

  keep({ policy, signed }: HeldPolicy): boolean {
    if (policy.number <= this.number) return false
    this.#held = { policy, signed }
    writeIfPossible(() => {
      this.#store?.run(
        `INSERT INTO policies VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE
         SET number = excluded.number, body = excluded.body, signature = excluded.signature
         WHERE excluded.number >= number`,
        this.networkId,
        policy.number,
        signed.body,
        signed.signature,
      )
      // A checkpoint syncs the log, so that a power cut cannot bring an older policy back.
      this.#store?.get('PRAGMA wal_checkpoint(PASSIVE)')
    })
    this.onChange(this.#held)
    return true
  }
}

export function storedPolicy(disk: Disk, authorityKey: Uint8Array): Signed | undefined {
  let store: Database | undefined
  try {
    store = openStore(disk)
    return new PolicyStore(authorityKey, store).held?.signed
  } catch (error) {
    if (isDatabaseDamage(error)) return undefined
    throw error
  } finally {
    store?.close()
  }
}
