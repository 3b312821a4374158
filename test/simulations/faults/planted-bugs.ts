export const honest = (scenario) => !scenario.lyingKeyServer && !scenario.rollback
const racing = (scenario) => honest(scenario) && scenario.thinkMs <= 500

/**
 * Each edit is [file, text, replacement]. One of `checks` must catch the bug. `suits` picks the seeds whose scenarios
 * have the faults that it needs, and `firstSeed` is one that has caught it. Both only save time.
 */
export const plantedBugs = [
  {
    name: 'a piece that is not synced before its receipt',
    edits: [['node/storage/piece-file.ts', 'await this.#file.sync()', '']],
    checks: ['lost write', 'honest peer named'],
    suits: (scenario) => honest(scenario) && scenario.faults.includes('crash') && scenario.faultEveryMs < 5000,
  },
  {
    name: 'a key server whose commits are not synced',
    edits: [['keyserver/database.ts', 'durable: true', 'durable: false']],
    checks: ['lost write', 'not linearizable', 'decided twice', 'no recovery'],
    suits: (scenario) => honest(scenario) && scenario.faults.includes('blackout'),
  },
  {
    name: 'a quorum that is one too small',
    edits: [['protocol/log/state.ts', 'Math.floor(servers.length / 2) + 1', 'Math.floor(servers.length / 2)']],
    checks: ['decided twice', 'forged entry'],
    suits: racing,
  },
  {
    name: 'an acceptor that does not report what it accepted',
    edits: [
      [
        'keyserver/acceptor.ts',
        'const { promised, accepted } = this.#logs.slots.of(state)',
        'const { promised } = this.#logs.slots.of(state), accepted = undefined',
      ],
    ],
    checks: ['decided twice'],
    suits: racing,
  },
  {
    name: 'a read that does not ask the key servers',
    edits: [
      [
        'owner-client/files/replica.ts',
        'await this.syncLog()',
        'catalog.profile.name ? log.state : await this.syncLog()',
      ],
    ],
    checks: ['not linearizable'],
  },
  {
    name: 'a compare-and-swap that is checked only before the upload',
    firstSeed: 39,
    edits: [
      ['owner-client/files/writes.ts', /meet\(path, current, options\)\s+const \{ attributes/, 'const { attributes'],
    ],
    checks: ['not linearizable'],
    suits: racing,
  },
  {
    name: 'an append that drops a byte',
    edits: [
      [
        'owner-client/files/writes.ts',
        'sliceContent(file.content, 0, start)',
        'sliceContent(file.content, 0, start - 1)',
      ],
    ],
    checks: ['wrong bytes'],
  },
  {
    name: 'a prune that releases what files use',
    edits: [
      ['owner-client/tasks/upkeep/release.ts', /const isCurrent = .*/, 'const isCurrent = false'],
      ['owner-client/tasks/upkeep/release.ts', 'catalog.usedBytes(id) > 0', 'false'],
    ],
    checks: ['lost write'],
  },
  {
    name: 'a storage peer that frees retired pieces',
    edits: [
      ['node/storage/piece-store.ts', "segment.status === 'gone'", "['gone', 'retired'].includes(segment.status)"],
    ],
    checks: ['live piece freed'],
  },
  {
    name: 'a key server that gives anyone a share',
    edits: [
      [
        'keyserver/logs.ts',
        'standingOf(state, caller) !== undefined',
        "caller.kind === 'client' || standingOf(state, caller)",
      ],
      ['keyserver/decryption.ts', '!roleOfDevice(view, caller.device)', 'false'],
    ],
    checks: ['share for an outsider'],
    suits: (scenario) => honest(scenario) && scenario.rogue,
  },
  {
    name: 'a log that lets a writer change members',
    firstSeed: 36,
    edits: [['protocol/log/vault-rules.ts', "'change members', 'owner'", "'change members', 'owner', 'writer'"]],
    checks: ['forged entry'],
    suits: (scenario) => honest(scenario) && scenario.rogue,
  },
  {
    name: 'a holder that signs for a part of a capsule',
    firstSeed: 565,
    edits: [['node/storage/codewords.ts', 'settings.n && ciphertexts.includes(null)', 'settings.n && false']],
    checks: ['no recovery', 'lost write'],
    suits: (scenario) => honest(scenario) && scenario.rogue && scenario.startsClosed,
  },
  {
    name: 'a reader that blames the wrong holder',
    edits: [
      [
        'protocol/pieces/collector.ts',
        'this.#options.onWrong?.(peer)',
        'this.#options.onWrong?.(this.#options.holders[0].peer)',
      ],
    ],
    checks: ['honest peer named'],
    suits: (scenario) => honest(scenario) && scenario.lyingStorage,
  },
  {
    name: 'data that is freed on the word of two key servers of three',
    firstSeed: 89,
    edits: [['protocol/log/follower.ts', 'servers.length > 3 ?', 'servers.length > 2 ?']],
    checks: ['live piece freed'],
    suits: (scenario) => scenario.longFork && scenario.m === 3 && scenario.keepMs === 0,
  },
  {
    name: 'an auditor that repairs nothing',
    edits: [['protocol/repair/repair.ts', '!admits(subject) ||', 'true ||']],
    checks: ['no recovery'],
    suits: (scenario) => honest(scenario) && scenario.faults.includes('loss'),
  },
  {
    name: 'an auditor that moves sound pieces for ever',
    edits: [
      [
        'protocol/repair/pass.ts',
        'this.roll.present.get(peer)?.draining &&',
        'this.verifier.place.random(1)[0] < 64 &&',
      ],
    ],
    checks: ['not quiet'],
  },
  {
    name: 'a fork that is passed over in silence',
    firstSeed: 1,
    edits: [['protocol/log/forks.ts', /throw new ForkError\(vault, .*/g, 'return']],
    checks: ['fork not reported'],
    suits: (scenario) => scenario.longFork && scenario.m === 3,
  },
  {
    name: 'a restored key server that votes at once',
    firstSeed: 125,
    edits: [
      ['keyserver/bearings.ts', 'const { slots } = this.#logs\n', 'return true\nconst { slots } = this.#logs\n'],
      ['keyserver/index.ts', 'await age.isOld()', 'false'],
    ],
    checks: ['decided twice', 'not linearizable', 'lost write'],
    suits: (scenario) =>
      honest(scenario) && scenario.faults.includes('restore') && !scenario.rogue && scenario.thinkMs >= 2000,
  },
  {
    name: 'rows that are believed whatever their sums say',
    edits: [['platform/row-sum.ts', /export function rowSum\(.*\{/, '$& return 0']],
    checks: ['lost write', 'not linearizable', 'no recovery', 'forged entry', 'unforeseen error'],
    suits: (scenario) => honest(scenario) && scenario.faults.includes('rotten row'),
  },
  {
    name: 'a full key server that serves no read',
    edits: [
      [
        'keyserver/room.ts',
        'run: (request, asked) =>',
        'run: async (request, asked) => (await this.objection()) ? Promise.reject(await this.objection()) :',
      ],
    ],
    checks: ['lost write'],
    suits: (scenario) => honest(scenario) && scenario.faults.includes('full key servers'),
  },
  {
    name: 'a log that is shut until the date that wrong clocks gave it',
    edits: [['keyserver/timekeeping.ts', '(isNew && timeMs > state.head.timeMs)', 'true']],
    checks: ['no recovery'],
    suits: (scenario) => honest(scenario) && scenario.faults.includes('clock leap'),
  },
  {
    name: 'a mend that makes no ruling',
    edits: [['owner-client/tasks/mend/mend.ts', 'if (isInDoubt) {', 'if (false) {']],
    checks: ['not mended'],
    suits: (scenario) => scenario.rollback,
  },
  {
    name: "a mend that drops the losing branch's writes in silence",
    edits: [['owner-client/tasks/mend/merge-files.ts', 'if (missing.length > 0) queues.push(missing)', '']],
    checks: ['lost write'],
    suits: (scenario) => scenario.rollback,
  },
  {
    name: 'a status that takes every share for sound',
    edits: [['owner-client/tasks/audit/key-health.ts', /share === 'sound'\)/g, 'true)']],
    checks: ['status flatters'],
  },
  {
    name: 'a status that counts the pieces of a restored peer',
    edits: [['owner-client/tasks/audit/data-health.ts', ' && !flawed.has(', ' && !new Set().has(']],
    checks: ['status flatters'],
  },
  {
    name: 'key servers that never give up an absent one',
    edits: [['keyserver/healing/watch.ts', 'this.#absences.overdue().includes(peer)', 'false']],
    checks: ['not healed'],
    suits: (scenario) => honest(scenario) && scenario.losses > 0,
  },
  {
    name: 'key servers that keep their old shares',
    edits: [['keyserver/erasing.ts', 'if (mayAllGo || !isOfPresentKey(one))', 'if (!isOfPresentKey(one))']],
    checks: ['not healed'],
    suits: (scenario) => honest(scenario) && scenario.losses > 0,
  },
  {
    name: "a voter that takes the driver's word for an absence",
    firstSeed: 395,
    edits: [
      ['keyserver/healing/judge.ts', 'standing.departing.get(peer)?.includes(why)', 'true'],
      ['keyserver/healing/judge.ts', 'leaving.length <= standing.allowance', 'true'],
    ],
    checks: ['seat taken unjustly'],
    suits: (scenario) => scenario.cheatingKeyServer,
  },
  {
    name: "a voter that takes the driver's choice of successor",
    edits: [
      ['keyserver/healing/judge.ts', 'standing.departing.get(peer)?.includes(why)', 'true'],
      ['keyserver/healing/judge.ts', 'suggested.every((peer) => ahead.includes(peer))', 'true'],
    ],
    checks: ['share for an outsider'],
    suits: (scenario) => scenario.cheatingKeyServer,
  },
]
