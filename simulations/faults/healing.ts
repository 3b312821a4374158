import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { shareIdOf } from '../../keyserver/logged-keys.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import type { Host } from './host.ts'
import { pick } from './scenario.ts'
import type { Witness } from './witness.ts'
import type { World } from './world.ts'

interface Scene {
  world: World
  witness: Witness
}

const maxHealingMs = 20 * 60_000
const lookEveryMs = 5000
const maxCuts = 4

/** The IDs, in hex, of the shares of the vault's present key that are on a running key server's disk. */
export function sharesOn({ disk }: Host, { committee }: VaultState): string[] {
  const sql = `SELECT public_key AS id FROM shares WHERE substr(public_key, 1, 96) = x'${toHex(present(committee.commitments[0]))}'`
  return disk.query<{ id: Uint8Array }>('slots', sql).map(({ id }) => toHex(id))
}

/** Cuts the power of a caller or of its callee, just as some of the steps of a change of shares are answered. Returns the end of that. */
export function cutHealingShort(world: World, cut: (host: Host) => void): () => void {
  const dice = world.dice('cuts', world.scheduler.nowMs)
  const before = world.wire.onAnswer
  let cuts = 0
  world.wire.onAnswer = (call, answer) => {
    before(call, answer)
    const { from, to, method } = call
    const isStep = /^(healing\.(follow|consent|take|part)|log\.(prepare|accept|learn|confirm))$/.test(method)
    if (from.role !== 'keyserver' || !isStep || cuts >= maxCuts || !dice.chance(0.03)) return
    cuts++
    world.count(`cut at ${method}`)
    const host = pick(dice, [from, to])
    world.scheduler.after(dice.wait(1 / 10), undefined, () => cut(host))
  }
  return () => void Object.assign(world.wire, { onAnswer: before })
}

function shortcoming({ world, witness }: Scene): string | undefined {
  const { state } = witness.tip
  const current = toHex(shareIdOf(state.committee))
  for (const host of world.withRole('keyserver')) {
    const held = host.life.alive ? sharesOn(host, state) : []
    if (state.committee.servers.includes(host.id) && !held.includes(current))
      return `${host.name} has a seat and no share`
    // A share from a change that was never finished stays until the next one, and is of a polynomial of its own.
    if (!host.faulty && held.some((id) => id !== current && witness.wereShares(id)))
      return `${host.name} keeps an old share`
  }
  return undefined
}

/** With no client at work, every seat must come to have a new share, and no server an old one. */
export async function checkHealed(scene: Scene): Promise<void> {
  const { world } = scene
  for (
    const endMs = world.scheduler.nowMs + maxHealingMs;
    world.scheduler.nowMs < endMs;
    await world.scheduler.sleep(lookEveryMs)
  )
    if (!shortcoming(scene)) return
  world.fail('not healed', `${shortcoming(scene)} after ${maxHealingMs / 60_000} minutes`)
}

/** Loses one key server after another for good, and cuts each replacement short. */
export async function checkAttrition(scene: Scene, losses: number): Promise<void> {
  const { world, witness } = scene
  const dice = world.dice('attrition')
  for (let loss = 0; loss < losses && !world.violation; loss++) {
    await world.addPeer('keyserver').boot()
    const lost = present(world.hosts.get(pick(dice, witness.tip.state.committee.servers)))
    world.note(`${lost.name} is lost for good`)
    world.crash(lost)
    const cut = new Set<Promise<void>>()
    const stopCutting = cutHealingShort(world, (host) => {
      if (!host.life.alive) return
      world.note(`${host.name} loses power`)
      world.crash(host)
      cut.add(world.scheduler.sleep(dice.wait(1 / 3000)).then(() => host.boot()))
    })
    await checkHealed(scene)
    stopCutting()
    await world.scheduler.sleep(lookEveryMs)
    await Promise.all(cut)
    await checkHealed(scene)
  }
}
