// The body of a Node-RED function node, between "mqtt in" and "mqtt out", that does peer.py's job.
// Its beliefs are in the file context, which is written every 30 s. So it acknowledges first, and keeps no history.

/** @typedef {{ time: number, belief: number[], action: string, published: number }} Asset */

const [STATUS_MS, STATUSES_PER_MS] = [5000, 2];
const [model, policy] = [global.get("model"), global.get("policy")];
const [name, reading, now] = [msg.topic.split("/")[1], msg.payload, Date.now()];
/** @type {Asset} */
const asset = flow.get(name) ?? { time: 0, belief: model.start, action: model.idle, published: 0 };
if (reading.time <= asset.time) return null;

/** @param {number} x @param {number} mean @param {number} sd */
const density = (x, mean, sd) => Math.exp(-0.5 * ((x - mean) / sd) ** 2) / sd;
const [vibration, temperature] = model.sensors;
const belief = [0, 0, 0, 0];
let total = 0;
for (let to = 0; to < 3; to++) {
  for (let from = 0; from < 4; from++) {
    belief[to] += asset.belief[from] * (asset.time ? model.actions[0].transition[from][to] : Number(from === to));
  }
  belief[to] *= density(Math.log(reading.vibration), vibration.log_mean[to], vibration.log_sd[to]);
  belief[to] *= density(reading.temperature, temperature.mean[to], temperature.sd[to]);
  total += belief[to];
}
for (let state = 0; state < 3; state++) belief[state] /= total;

let [action, best] = [model.idle, -Infinity];
for (const vector of policy.vectors) {
  let value = 0;
  for (let state = 0; state < 4; state++) value += vector.values[state] * belief[state];
  if (value > best) [action, best] = [vector.action, value];
}

const [payload, out] = [{ asset: name, time: reading.time, belief, action }, []];
if (action !== asset.action && action !== model.idle) {
  out.push({ topic: `wearwatch/pumps/${name}/alert`, payload, qos: 1 });
}
if (now - asset.published >= STATUS_MS) {
  const freeAt = Math.max(context.get("freeAt") ?? 0, now - 500);
  if (freeAt <= now) {
    context.set("freeAt", freeAt + 1 / STATUSES_PER_MS);
    asset.published = now;
    out.push({ topic: `wearwatch/pumps/${name}/status`, payload, qos: 0, retain: true });
  }
}
flow.set(name, { time: reading.time, belief, action, published: asset.published });
return out.length > 0 ? [out] : null;
