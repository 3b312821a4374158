import { BaseDatastore } from 'datastore-core/base'
import { Key, type Pair, type Query } from 'interface-datastore'
import { DeniedError } from '../../../crypto/errors.ts'
import { type PeerId, peerIdSchema } from '../../../crypto/ids.ts'
import type { Database } from '../../../platform/database.ts'

const maxRecordsPerProvider = 100_000

/** A record's value is the time when it arrived, as a varint. Kademlia's next sweep deletes one with this. */
const longAgo = Uint8Array.of(0)
const isTime = (value: unknown) =>
  value instanceof Uint8Array &&
  value.length <= 7 &&
  value.findIndex((byte) => byte < 0x80) === value.length - 1 &&
  value.length > 0

/** The DHT's datastore. It takes provider records from attested peers, and nothing else from anyone. */
export class ProviderRecords extends BaseDatastore {
  readonly #store: Database
  readonly #isPeer: (id: PeerId) => boolean

  constructor(store: Database, isPeer: (id: PeerId) => boolean) {
    super()
    this.#store = store
    this.#isPeer = isPeer
  }

  /** The DHT has checked that the provider in the key is the host that sent the record. */
  override put(key: Key, value: Uint8Array): Key {
    const name = key.toString()
    const provider = peerIdSchema.safeParse(/^\/dht\/provider\/\w{1,64}\/(\w+)$/.exec(name)?.[1]).data
    if (!provider || !this.#isPeer(provider)) throw new DeniedError('only peers publish, and only provider records')
    if (this.#store.run('UPDATE provider_records SET value = ? WHERE key = ?', value, name) > 0) return key
    const held = this.#store.get<{ n: number }>('SELECT count(*) n FROM provider_records WHERE provider = ?', provider)
    if ((held?.n ?? 0) >= maxRecordsPerProvider) throw new DeniedError('the provider has too many records here')
    this.#store.run('INSERT INTO provider_records VALUES (?, ?, ?)', name, provider, value)
    return key
  }

  override delete(key: Key): void {
    this.#store.run('DELETE FROM provider_records WHERE key = ?', key.toString())
  }

  override *_all({ prefix = '' }: Query): Generator<Pair> {
    const rows = this.#store.all<{ key: string; value: Uint8Array }>(
      // Kademlia fails a whole lookup on one record that it cannot parse, so one that has rotted is left out.
      `SELECT key, value FROM provider_records
       WHERE key >= ? AND key < ? AND substr(key, -length(provider) - 1) = '/' || provider`,
      prefix,
      `${prefix}\x7f`,
    )
    for (const { key, value } of rows) yield { key: new Key(key), value: isTime(value) ? value : longAgo }
  }
}
