import { present } from '../../crypto/errors.ts'
import { encodeRecord } from '../../crypto/record.ts'
import type { Signed } from '../../crypto/signature.ts'
import type { Incoming } from '../../network/transport.ts'
import { codewordRecord } from '../../protocol/keys/protocol.ts'
import type { Holder } from '../../protocol/log/entry.ts'
import type { Dice } from '../experiments/dice.ts'
import type { Host } from './host.ts'
import { flipped } from './rot.ts'
import { pick } from './scenario.ts'
import { valueIn } from './wire.ts'
import type { World } from './world.ts'

type Lie = NonNullable<Host['lie']>
type Reply = Record<string, unknown>

const spoilt = (dice: Dice, bytes: Uint8Array) =>
  flipped(dice, bytes, dice.chance(0.5) ? bytes.length - 1 : dice.below(bytes.length))

function* placesIn(value: object): Generator<[Reply, string]> {
  for (const [key, inner] of Object.entries(value)) {
    if (typeof inner !== 'string') yield [value as Reply, key]
    if (inner && typeof inner === 'object' && !(inner instanceof Uint8Array)) yield* placesIn(inner)
  }
}

/** Changes one value somewhere in a reply, and keeps its type. */
function garble(dice: Dice, reply: Reply): void {
  const places = [...placesIn(reply)]
  if (places.length === 0) return
  const [holder, key] = pick(dice, places)
  const value = holder[key]
  if (value instanceof Uint8Array) holder[key] = spoilt(dice, value)
  else if (Array.isArray(value)) holder[key] = value.slice(1)
  else if (typeof value === 'boolean') holder[key] = !value
  else if (typeof value === 'number') holder[key] = Math.max(0, value + pick(dice, [-2, -1, 1, 1000]))
}

/** Runs `change` on some of the answers that are no error. It may return another body. */
function sometimes(
  world: World,
  dice: Dice,
  change: (call: Parameters<Lie>[0], reply: Reply, body: Uint8Array) => Uint8Array | undefined,
): Lie {
  const rate = pick(dice, [0.1, 0.3, 0.9])
  return (call, answer): Incoming => {
    const reply = dice.chance(rate) && valueIn<{ reply?: Reply }>(answer.head).reply
    if (!reply) return answer
    world.count('fault: lie')
    const body = change(call, reply, answer.body) ?? answer.body
    return { head: encodeRecord({ reply }), body }
  }
}

/** It gives wrong blocks, signs wrong codewords, drops pieces that it signed for, and blames the honest. */
export function lieAsStoragePeer(world: World, { identity, disk, name }: Host): Lie {
  const dice = world.dice('lies', name)
  return sometimes(world, dice, ({ method, request }, reply, body) => {
    if (body.length > 0 && dice.chance(0.8)) return dice.chance(0.9) ? spoilt(dice, body) : body.subarray(1)
    if (reply.codeword && dice.chance(0.8)) {
      const record = codewordRecord.peek(reply.codeword as Signed)
      const part = pick(dice, ['coefficients', 'combination'] as const)
      record.codeword[part] = spoilt(dice, record.codeword[part])
      reply.codeword = codewordRecord.sign(identity, record)
    } else if (method === 'combiner.combine' && dice.chance(0.3)) {
      const { sources } = valueIn<{ request: { sources: Holder[] } }>(request.head).request
      Object.assign(reply, { receipt: undefined, failed: sources.map(({ peer }) => ({ peer, reason: 'it lied' })) })
    } else if (reply.receipt && dice.chance(0.6) && disk.paths('pieces').length > 0) {
      disk.lose(present(disk.paths('pieces').at(-1)))
    } else garble(dice, reply)
    return undefined
  })
}

/** Beside having two faces, it alters entries, heads, promises, votes and shares. */
export function lieAsKeyServer(world: World): Lie {
  const dice = world.dice('key server lies')
  const lie = sometimes(world, dice, (_, reply) => void garble(dice, reply))
  return dice.chance(0.5) ? lie : (_, answer) => answer
}
