% Writes the octave_*.mat files beside it: octave write_samples.m
save_header_format_string('# Created by Octave 7.3.0');
G = [1 0.25; 0.125 2];
C = [1 0.25i; 0.125 2];
S = sparse(G);
SC = sparse(C);
x = 3;
unit = 'mW';
padded = char('süd', 'north');
save -v4 octave_v4.mat
save -ascii octave_ascii.mat G
save -binary octave_binary.mat G
save -float-binary octave_float_binary.mat G
save -hdf5 octave_hdf5.mat G
save -zip octave_zip.mat G

N = reshape(1:12, 2, 2, 3);
I = eye(2);
P = eye(3)(:, [2 3 1]);
B = G > 0.5;
K = int16([1 2; 3 4]);
F = single(G);
r = 0:0.1:0.3;
found = find([1 0 1]);
odd = [Inf -Inf NaN NA];
none = [];
names = {'北', 'süd'};
drops = {G, 2 * G};
trap = "a\n# name: G\n# type: scalar\n7";
net.short = ['ab'; 'cd'];
net.inner.noise = 0.5;
runs = struct('G', {G, G});
global shared
shared = [1 2];
save -v7 octave_v7.mat

f = @(t) t + x;
g = @sin;
save octave_text.mat
