import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { Agenda } from '../../simulations/experiments/agenda.ts'
import { experiments } from '../../simulations/experiments/catalogue.ts'
import { simulateChurn } from '../../simulations/experiments/churn.ts'
import { Dice } from '../../simulations/experiments/dice.ts'
import { checkAgainstChain } from '../../simulations/experiments/durability.ts'
import { settingsOf } from '../../simulations/experiments/experiment.ts'
import { lossChance, meanYearsToLoss } from '../../simulations/experiments/markov.ts'
import { checkAgainstPairings } from '../../simulations/experiments/retrieval.ts'
import { binomialTail, mean, proportion } from '../../simulations/experiments/statistics.ts'

const quiet = { seed: '1', progress() {} }
const run = async (name, typed, seed = '1') =>
  experiments[name].run(settingsOf(experiments[name], typed), { ...quiet, seed })
const near = (actual, expected, share) =>
  assert.ok(Math.abs(actual - expected) <= share * expected, `${actual} is not within ${share} of ${expected}`)

test('intervals and tails match values worked out from their definitions', () => {
  near(proportion(50, 100).low, 0.40383, 1e-4)
  near(proportion(0, 100).high, 0.036993, 1e-4)
  near(mean([1, 2, 3, 4, 5]).high, 3 + 2.776 * Math.SQRT1_2, 1e-9)
  near(binomialTail(8, 4, 0.5), 163 / 256, 1e-12)
  near(binomialTail(3, 2, 1e-50), 3e-100, 1e-12)
})

test('events happen in the order of their times, and none after the end', () => {
  const inOrder = (delays) => {
    const agenda = new Agenda(90)
    const times = []
    for (const delay of delays) agenda.after(delay, () => times.push(agenda.now))
    agenda.runToEnd()
    assert.deepEqual(
      times,
      delays.filter((delay) => delay < 90).sort((a, b) => a - b),
    )
  }
  fc.assert(fc.property(fc.array(fc.nat(100), { size: 'medium' }), inOrder), { seed: 1 })
})

test('retrieval meets exact rates, agrees with matching, and repeats with its seed', async () => {
  // One ciphertext on 3 of 10 peers, with 2 asked: it is missed with chance C(7, 2) / C(10, 2).
  const typed = { n: 10, k: 1, v: 3, u: 2, t: 1, trials: 4000 }
  const { summary } = await run('retrieval', typed)
  near(summary.successRate, 1 - 21 / 45, 0.05)
  assert.deepEqual((await run('retrieval', typed)).summary, summary)
  assert.notDeepEqual((await run('retrieval', typed, '2')).summary, summary)
  // With one copy each and every peer asked, the three must land on distinct peers.
  const spread = (await run('retrieval', { n: 4, k: 3, v: 1, u: 4, trials: 3000 })).summary
  near(spread.successRate, (3 / 4) * (2 / 4), 0.08)
  assert.equal(spread.disagreements, 0)
})

test('real capsules open exactly when the rank test says so', () => {
  const { opened, trials, disagreements } = checkAgainstPairings(quiet, [0, 1])
  assert.ok(opened > 0 && opened < trials)
  assert.equal(disagreements, 0)
})

test('the Markov chain agrees with its closed forms, also for rare losses', () => {
  near(meanYearsToLoss({ k: 1, n: 2, deathRate: 2, repairRate: 50 }), (3 * 2 + 50) / (2 * 2 ** 2), 1e-12)
  near(lossChance({ k: 4, n: 8, deathRate: 0.1, repairRate: 0 }, 3), binomialTail(8, 5, 1 - Math.exp(-0.3)), 1e-9)
  const wide = { k: 10, n: 30, deathRate: 0.2, repairRate: 365 }
  near(lossChance(wide, 10), 10 / meanYearsToLoss(wide), 0.01)
})

test('the churn model loses what the chain predicts', () => {
  const { loss, chainLoss } = checkAgainstChain({ k: 2, n: 4 }, 0.5, 1200, '1')
  near(loss, chainLoss, 0.12)
})

test('a zone outage hides a segment only if the zone holds too much of it, and the grace spares repairs', () => {
  const calm = { peers: 12, years: 200, deathRate: 0, absenceRate: 0, absenceYears: 1, repairYears: 1e-4 }
  const world = { ...calm, zoneOutageRate: 5, zoneOutageYears: 0.002, graceYears: 1 }
  const history = (changes) => simulateChurn({ ...world, ...changes }, { k: 2, n: 4 }, 3, new Dice('1'))
  near(history({ zones: 1 }).unavailability, 0.01, 0.15)
  assert.ok(history({ zones: 4 }).unavailability < 1e-4)
  assert.equal(history({ zones: 4 }).repairs, 0)
  assert.ok(history({ zones: 4, graceYears: 0 }).repairs > 1000)
})

test('sampled key risks agree with the exact ones', async () => {
  const { summary } = await run('keys', {
    heal: 'off',
    compromise: 0.3,
    loss: 0.2,
    reshare: '3y',
    years: 4,
    trials: 2000,
  })
  near(summary.exposed, summary.exposedExact, 0.06)
  near(summary.lockedOut, summary.lockedOutExact, 0.08)
})

test('a plan meets its goal with the fewest pieces, or says that none can', async () => {
  const { k, n, t, m } = (await run('plan', { peers: 30, availability: '95%', nines: 4 })).summary
  assert.ok(n <= 30 && 1 - binomialTail(n, k, 0.95) <= 1e-4 && 1 - binomialTail(n - 1, k, 0.95) > 1e-4)
  assert.ok(2 * t > m && 1 - binomialTail(m, t, 0.95) <= 1e-4)
  await assert.rejects(run('plan', { peers: 3, availability: 0.5 }), {
    name: 'InvalidError',
    message: /3 whole copies/,
  })
})

test('corrupt pieces never give wrong bytes, and a clean stripe needs no decoding', async () => {
  const { summary, tables } = await run('corruption', { trials: 20 })
  assert.equal(summary.mistakes, 0)
  const costs = (share) => tables[0].rows.filter((row) => row.corruptShare === share).map((row) => row.decodes)
  assert.deepEqual(costs(0), [0, 0, 0, 0])
  assert.ok(costs(0.3).every((decodes) => decodes > 0))
})

test('a setting is a number within its range, or a typed error', () => {
  const check = (text) => {
    try {
      const { peers, churn } = settingsOf(experiments.durability, { peers: text, churn: text })
      assert.ok(Number.isInteger(peers) && peers >= 3 && churn <= 2)
    } catch (error) {
      assert.equal(error.name, 'InvalidError')
    }
  }
  fc.assert(fc.property(fc.oneof(fc.string(), fc.double().map(String), fc.nat(5).map(String)), check), { seed: 2 })
  assert.equal(settingsOf(experiments.durability, { peers: '100,000' }).peers, 100_000)
})
