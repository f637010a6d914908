// Each waveguide's power over delay, with a mark at each antenna's path.

import { css, dot, label, line, multiples, prepare, roundStep } from "./canvas.js";

const RANGE_DB = 40;
let top = 0; // dB; it moves only when it must, or the picture would jump with the noise

export function drawProfiles(holder, profiles, colour) {
  const guides = profiles?.guides ?? [];
  while (holder.children.length < guides.length) holder.append(document.createElement("canvas"));
  const peak = Math.max(...guides.flatMap((guide) => guide.db));
  if (guides.length && (peak > top - 2 || peak < top - 18)) top = 10 * Math.ceil(peak / 10 + 0.5);
  [...holder.children].forEach((canvas, index) => {
    const { pen, width, height } = prepare(canvas);
    if (!guides[index]) return;
    const [left, right, upper, lower] = [28, width - 12, 18, height - 18];
    const at = (ns, db) => [
      left + ((right - left) * ns) / profiles.span_ns,
      upper + (lower - upper) * Math.min((top - db) / RANGE_DB, 1),
    ];
    label(pen, `waveguide ${index + 1}: dB over the noise, against delay in ns`, left, 12, css("--faint"));
    for (const db of multiples(20, top - RANGE_DB, top)) {
      line(pen, [at(0, db), at(profiles.span_ns, db)], css("--rule"));
      label(pen, db, left - 4, at(0, db)[1] + 4, css("--faint"), "right");
    }
    for (const ns of multiples(roundStep(profiles.span_ns / 6), 0, profiles.span_ns)) {
      line(pen, [at(ns, top), at(ns, -Infinity)], css("--rule"));
      label(pen, +ns.toPrecision(3), at(ns, 0)[0], height - 4, css("--faint"), "center");
    }
    const { db, paths } = guides[index];
    line(pen, db.map((value, point) => at((profiles.span_ns * point) / (db.length - 1), value)), colour, 1.5);
    for (const [ns, gain] of paths) {
      line(pen, [at(ns, -Infinity), at(ns, gain)], css("--ink"));
      dot(pen, at(ns, gain), 3, css("--ink"));
    }
  });
}
