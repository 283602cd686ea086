import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { chromium } from 'playwright-core'
import { SIMULATORS } from '../../dist/demo/simulators.js'
import { programMissing } from '../support/programs.js'
import { ADMIN } from '../support/server.js'

const PROGRAM = process.env.CHROMIUM ?? 'chromium'
const PATIENCE_MS = 20_000
const LOOK_MS = 40

/** The options of every test that needs the browser. */
export const IN_BROWSER = { skip: programMissing(PROGRAM, 'chromium') }

let launching

/** One browser serves a whole file, whose root test is `root`. */
export function closeBrowserAfter(root) {
  root.teardown(async () => (await launching)?.close())
}

function launch() {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, PROGRAM))
  const executablePath = [...onPath, PROGRAM].find(existsSync)
  launching ??= chromium.launch({ executablePath, args: ['--disable-background-networking', '--disable-gpu'] })
  return launching
}

/** Playwright's own waiting soon looks only twice a second, which adds up. It still gives the verdict. */
async function appears(locator) {
  const deadline = performance.now() + PATIENCE_MS
  while (!(await locator.isVisible())) {
    if (performance.now() > deadline) return locator.waitFor({ timeout: 1 })
    await sleep(LOOK_MS)
  }
}

/** The console, as someone sees and uses it. Each `sees` and `lacks` waits, and is an assertion. */
class Visitor {
  /** Script errors, breaches of the content security policy, and requests to hosts that were not expected. */
  faults = []
  /** The next question's answer, and who waits for its text. Any other question gets a yes. */
  #expected

  constructor(t, page, server) {
    Object.assign(this, { t, page, server })
    this.main = page.locator('main')
    this.dialog = page.getByRole('dialog')
    this.toast = page.locator('.toast')
  }

  async logIn({ name, token }) {
    await this.fill({ Name: name, 'Password or token': token })
    await this.click('Log in')
  }

  go(steps) {
    return this.page.goto(`${this.server.url}/console/#/${steps}`)
  }

  card(title) {
    return this.page.locator('.card', { has: this.page.getByRole('heading', { name: title, exact: true }) })
  }

  row(text) {
    return this.main.locator('tbody tr', { hasText: text })
  }

  topic(name) {
    return this.page.getByRole('treeitem').filter({ has: this.page.getByText(name, { exact: true }) })
  }

  field(label, within = this.page) {
    return within.getByLabel(label, { exact: true })
  }

  /** Not by the mouse, for which Playwright waits several frames. */
  async click(name, within = this.page) {
    const role = (kind) => within.getByRole(kind, { name, exact: true })
    await role('button').or(role('link')).or(role('switch')).press('Enter')
  }

  async fill(values, within = this.page) {
    for (const [label, value] of Object.entries(values)) {
      const field = this.field(label, within)
      if (value.choose === undefined) await field.fill(value)
      else await field.selectOption(value.choose)
    }
  }

  /** Opens a dialog, fills it in and submits it. */
  async submit(opener, values, button = 'Save', within = this.main) {
    await this.click(opener, within)
    await this.fill(values, this.dialog)
    await this.click(button, this.dialog)
  }

  async sees(text, within = this.main) {
    await appears(within.filter({ hasText: text }).first())
    this.t.pass(`shows ${text}`)
  }

  async lacks(locator, what) {
    await locator.waitFor({ state: 'detached' })
    this.t.pass(what)
  }

  /** With `SCREENSHOTS` naming a folder, it also saves a picture to look at. */
  async fitsWidth() {
    const overflowing = await this.page.evaluate(() =>
      [document.documentElement, ...document.querySelectorAll('dialog, .card')]
        .filter((element) => element.scrollWidth > element.clientWidth + 1)
        .map((element) => element.textContent.slice(0, 40)),
    )
    this.t.same(overflowing, [], 'nothing scrolls sideways')
    const name = `${this.t.name.replace(/\W+/g, '-').slice(0, 30)}-${this.t.count}.png`
    if (process.env.SCREENSHOTS)
      await this.page.screenshot({ path: join(process.env.SCREENSHOTS, name), fullPage: true })
  }

  hear(question) {
    const { isYes = true, resolve } = this.#expected ?? {}
    this.#expected = undefined
    return (isYes ? question.accept() : question.dismiss()).then(() => resolve?.(question.message()))
  }

  /** Does `act`, which must make the page ask something that fits `text`, and answers it. */
  async isAsked(text, isYes, act) {
    const asked = new Promise((resolve) => {
      this.#expected = { isYes, resolve }
    })
    await act()
    const silence = sleep(PATIENCE_MS, 'Nothing was asked', { ref: false })
    this.t.match(await Promise.race([asked, silence]), text, `asks ${text}`)
    this.#expected = undefined
  }

  /** The server carries out the next POST to `path`, but its reply never arrives. */
  loseReplyTo(path) {
    const lose = async (route) => {
      if (route.request().method() !== 'POST') return route.fallback()
      await route.fetch()
      await route.abort()
      await this.page.unroute(this.server.url + path, lose)
    }
    return this.page.route(this.server.url + path, lose)
  }

  /** The names of what could be pressed, but for what only changes the view. */
  buttons(within = this.main) {
    return within.locator('button:not(.back, .periods *, .chips *)').allTextContents()
  }
}

export function choose(value) {
  return { choose: value }
}

/** Runs `body` in a browser profile of its own, and then checks that the page did nothing that it must not. */
export async function visit(t, server, { as = ADMIN, otherOrigins = [], ...options }, body) {
  const context = await (await launch()).newContext({ locale: 'en-GB', timezoneId: 'UTC', ...options })
  try {
    context.setDefaultTimeout(PATIENCE_MS)
    const page = await context.newPage()
    const visitor = new Visitor(t, page, server)
    const checkHost = (url) => {
      const isExpected = [server.url, ...otherOrigins].includes(new URL(url.replace(/^ws/, 'http')).origin)
      if (!isExpected) visitor.faults.push(`A request to ${url}`)
    }
    page.on('request', (request) => checkHost(request.url())).on('websocket', (socket) => checkHost(socket.url()))
    page.on('pageerror', (error) => visitor.faults.push(error.stack))
    page.on('console', (line) => /Content.Security.Policy/i.test(line.text()) && visitor.faults.push(line.text()))
    page.on('dialog', (question) => visitor.hear(question))
    await page.goto(server.url)
    if (as) {
      await visitor.logIn(as)
      await page.getByRole('navigation', { name: 'Main' }).waitFor()
    }
    await body(visitor)
    t.same(visitor.faults, [], 'no script error, breach of the policy or request to another host')
  } finally {
    await context.close()
  }
}

/** Gives a function that runs tests in one visit, each from a freshly loaded page. */
export function stepsOf(t, user) {
  return (name, steps, body) =>
    t.test(name, async (t) => {
      user.t = t
      await user.page.goto('about:blank')
      await user.go(steps)
      await body(t)
    })
}

/** Registers a device, and connects a simulator as it. */
export async function simulate(t, server, device) {
  const { id, token, dialect } = await server.addDevice(device)
  const url = `mqtt://127.0.0.1:${server.ports.mqtt}`
  const simulator = await SIMULATORS[dialect]({ url, id, token, clock: server.clock })
  t.teardown(() => simulator.stop())
  return simulator
}
